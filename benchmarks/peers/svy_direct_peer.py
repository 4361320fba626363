import polars as pl
import svy

from benchmarks.peers import serve


def direct(sample):
    design = svy.Design(stratum="stratum", psu="cluster", wgt="w")
    rows = svy.Sample(sample, design).estimation.mean("y", by="area").estimates
    rows = sorted(rows, key=lambda row: int(row.by_level[0]))
    return [row.est for row in rows] + [row.se**2 for row in rows]


if __name__ == "__main__":
    serve(globals(), pl.read_parquet)
