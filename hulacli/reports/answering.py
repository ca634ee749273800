"""Answers a question about effects or prices, and draws the answer if that is asked for."""

from pathlib import Path

from hulacli.analysis.effects import Effects
from hulacli.numerics.threads import using_threads
from hulacli.reports.effect_plots import plot_effects
from hulacli.reports.figures import figure_format
from hulacli.runs.effects import Question
from hulacli.runs.run import Run
from hulacli.runs.writing import check_destination


def answer(run: Run, question: Question, threads: int | None) -> Effects:
    if plot := question.plot:
        figure_format(plot)
        inputs = question.data, getattr(question, "lineup", None)
        check_destination(str(plot), inputs=[str(x) for x in inputs if isinstance(x, str | Path)])
    with using_threads(threads):
        result = question.answer(run)
        if plot:
            plot_effects(result, plot)
    return result
