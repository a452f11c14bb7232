"""What a model needs, what it was measured to cost, and how close it is to its source."""

# Pickles name these classes by this package.
from .layers import BufferReport as BufferReport
from .layers import LayerReport as LayerReport
from .layers import PoolReport as PoolReport
from .layers import Report as Report
from .layers import RoutineReport as RoutineReport
