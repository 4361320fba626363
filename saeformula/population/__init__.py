"""Reading a population: its means, or its units in batches from memory, a file or Dask."""
