"""The parts that a structure may have. Each file holds all that is known of one."""

from gp_acq.models.parts.base import Part
from gp_acq.models.parts.clip import Clip
from gp_acq.models.parts.direction import Direction
from gp_acq.models.parts.exact import Exact
from gp_acq.models.parts.front import Front
from gp_acq.models.parts.gaps import Gaps
from gp_acq.models.parts.input_warps import InputWarps
from gp_acq.models.parts.interactions import Interactions
from gp_acq.models.parts.kink import Kink
from gp_acq.models.parts.lengths import Lengths
from gp_acq.models.parts.order import Order
from gp_acq.models.parts.quadratic import Quadratic
from gp_acq.models.parts.rotation import Rotation
from gp_acq.models.parts.shared import Shared
from gp_acq.models.parts.warp import Warp

KINDS: tuple[type[Part], ...] = (
    Gaps,
    Order,
    Quadratic,
    Shared,
    Front,
    InputWarps,
    Kink,
    Direction,
    Lengths,
    Rotation,
    Interactions,
    Exact,
    Clip,
    Warp,
)
"""In the order in which they act: the kernel's on a point, and then the outcome's on a result."""
