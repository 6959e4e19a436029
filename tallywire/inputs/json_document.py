"""Cut a JSON array of objects, or a run of indented objects, into one line for each object.

Every character keeps its place, so offsets in the result are offsets in the file. The cutting starts between two
objects and has no other state, which lets a cursor resume it.
"""

import re

import numpy as np

from tallywire.inputs.encoding import Spelling

ARRAY = "array"
OBJECTS = "objects"

NOTE = "it was read as a JSON document, so a line number counts its objects"

_STARTS = {ARRAY: re.compile(r'\s*\[\s*(?:\{\s*["}]|\]\s*$)'), OBJECTS: re.compile(r'\s*\{\s*\n\s*"')}
_UNDECIDED = re.compile(r"\s*(?:\[\s*)?(?:\{\s*)?")

# What ends an object's line, when it comes between objects.
_BREAKS = {ARRAY: b",]", OBJECTS: b"\n"}


def document_kind(head: str) -> str | None:
    """ARRAY or OBJECTS, if a file that starts so is such a document."""
    return next((kind for kind, start in _STARTS.items() if start.match(head)), None)


def may_become_document(head: str) -> bool:
    return bool(head.strip()) and _UNDECIDED.fullmatch(head) is not None


def as_lines(raw: bytes, spelling: Spelling, kind: str) -> bytes:
    """The same bytes, with the spelling's line ends between objects and nowhere else."""
    width = len("{".encode(spelling.codec))
    whole = len(raw) - len(raw) % width
    codes = np.frombuffer(raw[:whole], f"{'>' if spelling.codec.endswith('be') else '<'}u{width}").copy()
    is_line_end = (codes == ord("\n")) | (codes == ord("\r"))
    is_quote = codes == ord('"')
    is_quote[_escaped(np.flatnonzero(codes == ord("\\")), len(codes))] = False
    # Setting one bit turns square brackets into braces.
    either = codes | 0x20
    places = np.flatnonzero(is_quote | (either == ord("{")) | (either == ord("}")) | (codes == ord(",")) | is_line_end)
    marks = codes.take(places)
    is_outside_text = ~np.logical_xor.accumulate(is_quote.take(places))
    steps = (marks == ord("{")).view(np.int8) - (marks == ord("}")).view(np.int8)
    is_between = is_outside_text & (np.cumsum(steps * is_outside_text, dtype=np.int32) <= 0)
    places, marks = places[is_between], marks[is_between]
    codes[is_line_end] = ord(" ")
    codes[places[np.isin(marks, list(b"[],"))]] = ord(" ")
    codes[places[np.isin(marks, list(_BREAKS[kind]))]] = ord(spelling.newline)
    return codes.tobytes() + raw[whole:]


def _escaped(backslashes: np.ndarray, size: int) -> np.ndarray:
    """The places that follow an odd number of backslashes."""
    order = np.arange(len(backslashes))
    run_starts = np.maximum.accumulate(np.where(np.diff(backslashes, prepend=-2) > 1, order, 0))
    following: np.ndarray = backslashes[(order - run_starts) % 2 == 0] + 1
    return following[following < size]
