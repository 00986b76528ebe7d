"""Two real cohorts, and simulation designs whose true risks are known.

design = Kawahara(scenario=1)
cohort = design.sample(8000, seed=1).cohort
truth = design.truth([3, 5])
"""

from longdr.datasets.austin_fine import AustinFine, AustinFineRegistry
from longdr.datasets.baseline import Ozenne, Shinozaki, VanHage
from longdr.datasets.design import Design, Sample
from longdr.datasets.longitudinal import CommonEvents, Kawahara, SparseVisits
from longdr.datasets.real import pbc, rotterdam

__all__ = [
    "AustinFine",
    "AustinFineRegistry",
    "CommonEvents",
    "Design",
    "Kawahara",
    "Ozenne",
    "Sample",
    "Shinozaki",
    "SparseVisits",
    "VanHage",
    "pbc",
    "rotterdam",
]
