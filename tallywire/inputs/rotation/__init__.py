"""Read the files that a log has been, one after another, and say what rotation has put out of reach.

`names` lists and orders a log's rotated files, `search` finds a place in them by its content, and `succession` moves
from each file to the next.
"""

from tallywire.inputs.rotation.succession import Succession

__all__ = ["Succession"]
