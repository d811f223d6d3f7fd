"""Compare the output that a page shows with what was printed, and bring it up to date.

`...` stands for any text: on a line of its own for whole lines, and within a line for a time or
a path. Line breaks and spacing are free. A decimal's last digit may differ by one, as it can
between machines.
"""

import re
from difflib import SequenceMatcher

_DECIMAL = r"(-?\d+\.\d+)"
_GAP = "..."


def matches(shown, printed):
    printed = " ".join(printed.split())
    pieces = shown.split(_GAP)
    position = 0
    for index, piece in enumerate(pieces):
        parts = re.split(_DECIMAL, " ".join(piece.split()))
        words, decimals = parts[::2], parts[1::2]
        pattern = _DECIMAL.join(map(re.escape, words))
        if index == 0:
            pattern = "^" + pattern
        if index == len(pieces) - 1:
            pattern += "$"
        for found in re.compile(pattern).finditer(printed, position):
            if all(map(_is_close, decimals, found.groups())):
                position = found.end()
                break
        else:
            return False
    return True


def _is_close(shown, printed):
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    return abs(float(shown) - float(printed)) < 1.01 * last_digit


def updated(shown, printed):
    """What was printed, with the same parts left out as in `shown`, as nearly as can be found."""
    lines = [line.rstrip() for line in printed.strip("\n").splitlines()]
    if not shown.strip():
        return "\n".join(lines) + "\n"
    pieces = re.split(r"^\.\.\.\n", shown, flags=re.MULTILINE)
    kept, position = [], 0
    for index, piece in enumerate(pieces):
        if not piece.strip():
            continue
        cuts = [cut for cut in _cuts(lines) if cut >= position]
        starts = [0] if index == 0 else cuts
        ends = [len(lines)] if index == len(pieces) - 1 else cuts
        start, end = _likest_range(piece, lines, starts, ends)
        kept += _gap_for(lines, position, start)
        kept += [_with_its_gaps(line, piece) for line in lines[start:end]]
        position = end
    if position < len(lines):
        kept.append(_GAP)
    return "\n".join(kept) + "\n"


def _gap_for(lines, start, end):
    skipped = lines[start:end]
    return [_GAP] if any(skipped) else skipped


def _cuts(lines):
    """The places between lines that are not in the middle of a sentence."""
    cuts = [0]
    for place, line in enumerate(lines, start=1):
        ends_paragraph = place == len(lines) or not line or not lines[place]
        is_table_row = "  " in line.strip() or not line.isascii()
        if ends_paragraph or is_table_row or line.endswith((".", ":")):
            cuts.append(place)
    return cuts


def _likest_range(piece, lines, starts, ends):
    matcher = SequenceMatcher(b=piece.split(), autojunk=False)
    best_likeness, best = -1.0, (len(lines), len(lines))
    for start in starts:
        for end in ends:
            if start >= end or not lines[start] or not lines[end - 1]:
                continue
            matcher.set_seq1(" ".join(lines[start:end]).split())
            if matcher.real_quick_ratio() > best_likeness and matcher.ratio() > best_likeness:
                best_likeness, best = matcher.ratio(), (start, end)
    return best


def _with_its_gaps(line, piece):
    """Keep a shown line that leaves out a part of this one, such as a time."""
    for shown_line in piece.splitlines():
        if _GAP in shown_line and matches(shown_line, line):
            return shown_line
    return line
