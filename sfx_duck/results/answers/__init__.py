"""The answers that open a study's summary and every report, for a reader without statistics.

There is a conclusion, and up to four questions: how large the effect is, whether it differs, for
whom, and whether targeting would pay. Each is answered from whichever analyses the result holds.
The words name no option and quote no p-value. What may be claimed is decided in `cases.py`.
"""

from __future__ import annotations

from collections.abc import Sequence

from sfx_duck.present.blocks import Answer
from sfx_duck.results.answers.cases import cases_of
from sfx_duck.results.answers.conclusion import conclusion_of
from sfx_duck.results.answers.differences import whether_it_differs
from sfx_duck.results.answers.size import how_large
from sfx_duck.results.answers.targeting import whether_to_target
from sfx_duck.results.answers.whom import for_whom
from sfx_duck.tables.findings import Findings
from sfx_duck.tables.rows import Row


def conclusion(analyses: Sequence[Findings]) -> str:
    """What to take away, in two or three short sentences."""
    return conclusion_of(cases_of(analyses))


def answers(analyses: Sequence[Findings]) -> dict[str, Answer]:
    """By topic, in the order of reading. A question that nothing here can answer is left out."""
    cases = cases_of(analyses)
    by_topic = {
        "size": how_large(cases),
        "differs": whether_it_differs(cases),
        "whom": for_whom(cases),
        "targeting": whether_to_target(cases),
    }
    return {topic: answer for topic, answer in by_topic.items() if answer is not None}


def answer_rows(analyses: Sequence[Findings]) -> list[Row]:
    """The rows of the table `answers`."""
    rows: list[Row] = [{"position": 1, "topic": "conclusion", "answer": conclusion(analyses)}]
    for topic, answer in answers(analyses).items():
        rows.append(
            {
                "position": len(rows) + 1,
                "topic": topic,
                "question": answer.question,
                "verdict": answer.verdict or None,
                "answer": " ".join(filter(None, [answer.words, *answer.items])),
            }
        )
    return rows
