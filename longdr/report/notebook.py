"""A result as a notebook shows it. It needs no curve and no hazard ratio, which are slow."""

from typing import TYPE_CHECKING

from longdr.report import tables, wording
from longdr.report.markup import fill
from longdr.report.text import counts_lines

if TYPE_CHECKING:
    from longdr.result import Result


def result_html(result: "Result") -> str:
    return fill(
        "notebook.html",
        result=result,
        answer=wording.answer(result, result.events[0]),
        counts=counts_lines(result.counts),
        tables=[table for event in result.events for table in tables.by_method(result, event)],
    )
