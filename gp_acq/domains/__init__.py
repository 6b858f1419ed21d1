"""Where runs may go, and the probability measure μ that says where accuracy matters."""

from gp_acq.domains.base import Domain
from gp_acq.domains.box import Box, as_domain
from gp_acq.domains.inputs import Fidelity
from gp_acq.domains.measure import as_measure
from gp_acq.domains.normal import Normal
from gp_acq.domains.pool import Pool
from gp_acq.domains.region import Region
from gp_acq.domains.rows import among, distinct, row_labels
from gp_acq.domains.space import Space

__all__ = [
    "Box",
    "Domain",
    "Fidelity",
    "Normal",
    "Pool",
    "Region",
    "Space",
    "among",
    "as_domain",
    "as_measure",
    "distinct",
    "row_labels",
]
