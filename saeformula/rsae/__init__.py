"""The functions of the R package sae, with its names, arguments and results.

They are adapters over this package's models. A formula is a string. A variable is a column name
of ``data``, an expression such as ``"SD^2"``, or an array; as in R, a name that ``data`` lacks is
looked up among the caller's variables. ``lambda`` is spelled ``lambda_``, and ``rng`` takes the
place of ``set.seed``. ``MAXITER``, ``PRECISION`` and starting values are accepted and unused, as
every fit goes to the optimum.
"""

from saeformula.rsae._area import eblupFH, mseFH
from saeformula.rsae._design_based import direct, pssynt, ssd
from saeformula.rsae._spatial import eblupSFH, eblupSTFH, mseSFH, npbmseSFH, pbmseSFH, pbmseSTFH
from saeformula.rsae._tools import bxcx, diagonalizematrix
from saeformula.rsae._unit import ebBHF, eblupBHF, pbmseBHF, pbmseebBHF

__all__ = [
    "bxcx",
    "diagonalizematrix",
    "direct",
    "ebBHF",
    "eblupBHF",
    "eblupFH",
    "eblupSFH",
    "eblupSTFH",
    "mseFH",
    "mseSFH",
    "npbmseSFH",
    "pbmseBHF",
    "pbmseSFH",
    "pbmseSTFH",
    "pbmseebBHF",
    "pssynt",
    "ssd",
]
