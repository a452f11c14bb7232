"""Where the tests find their files."""

from pathlib import Path

SUPPORT = Path(__file__).resolve().parent
RELEASED = SUPPORT / "released"  # files that released versions wrote
ROOT = SUPPORT.parents[1]
EXAMPLES = ROOT / "examples"
