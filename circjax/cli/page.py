"""`--report`: one page to hand over, which needs no other file and prints well. All text in it is escaped.

Its readers may have no right to the data. So it names no folder, and shows no single row unless it is asked to.
"""

from __future__ import annotations

import base64
import html
import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from circjax import __version__
from circjax.cli.arguments.inputs import ROW
from circjax.cli.arguments.options import DataOptions
from circjax.cli.arguments.targets import save
from circjax.cli.figures import as_svg, remove_rows
from circjax.cli.flags import as_flags
from circjax.cli.outcomes import NO_END, Outcome, Results
from circjax.cli.questions import Replies
from circjax.cli.slopes import slopes_in, straight_drifts
from circjax.data.reports import Report, printable
from circjax.data.sample import Sample
from circjax.errors import CircjaxError
from circjax.hypotheses.goodness import goodness_of_fit
from circjax.report.differences import Difference
from circjax.report.plain_words import Words

_ROWS_SHOWN = 5
_NAMES_A_ROW = re.compile(r"\brows? \d", re.IGNORECASE)
# Past this many curves, only the answers to the questions are put into words.
_MOST_OUTLINED = 6
_MEANING_OF_A_SLOPE = "A slope is the change between records that are alike in all else that the model uses."
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 11pt/1.5 system-ui, sans-serif; color: #1c2430; max-width: 46em; margin: 2em auto; padding: 0 1em;
       overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: .6em } h2 { font-size: 1.1em; margin: 1.6em 0 .4em; break-after: avoid }
.answer { font-size: 1.12em; border-left: 4px solid #1f5fa8; padding: .1em 1em; background: #f2f6fb }
.failure { border-left: 4px solid #c8501e; padding: .5em 1em; background: #fcefe9 }
.small, figcaption { color: #55606e; font-size: .9em } figure { margin: 1.2em 0 }
img { display: block; max-width: 100%; max-height: 13cm; margin: auto }
figure, tr, li, .answer p { break-inside: avoid }
.table { overflow-x: auto } table { border-collapse: collapse; font-size: .88em; overflow-wrap: normal }
th, td { text-align: left; padding: .2em 1.2em .2em 0; border-bottom: 1px solid #d8dde4; vertical-align: top }
pre { white-space: pre-wrap; font-size: .85em; background: #f4f5f7; padding: .7em }
@page { margin: 18mm } @media print { body { margin: 0; max-width: none; font-size: 10pt } }
"""
# What each option says about the rows.
_READING = {
    "start": "The values, or the starts of the spans, come from the column “{}”.",
    "end": "The ends of the spans come from the column “{}”.",
    "width": "The lengths of the spans are given by “{}”.",
    "weights": "Each row counts as much as the column “{}” says.",
    "survey_weights": "The column “{}” holds sampling weights.",
    "watched": "Events could be seen between {}.",
    "where": "Only the rows with {} were kept.",
    "resolution": "Values were taken as rounded to {}.",
    "window": "Only what lay between {} could be seen.",
    "calm": "These codes mean no direction: {}.",
    "calm_speed": "Calms were found from the speeds in the column “{}”.",
    "calm_below": "A speed below {} is a calm.",
    "missing": "These codes mean a missing value: {}.",
    "tz": "Times were read on the clock of the zone {}.",
    "sun": "They were moved to sun time, for the latitude and longitude {}.",
    "clusters": "Rows that share their {} were not taken as independent.",
    "effort": "The effort in {} was allowed for.",
}


def _text(tag: str, text: object, kind: str = "") -> str:
    return _markup(tag, [html.escape(printable(str(text)))], kind)


def _markup(tag: str, inside: Iterable[str], kind: str = "") -> str:
    attribute = f" class={kind!r}" if kind else ""
    return f"<{tag}{attribute}>{''.join(inside)}</{tag}>\n"


def _list(lines: Iterable[str]) -> str:
    return _markup("ul", (_text("li", line) for line in lines))


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head = _markup("thead", [_markup("tr", (_text("th", cell) for cell in header))])
    return _markup(
        "div", [_markup("table", [head, *(_markup("tr", (_text("td", c) for c in row)) for row in rows)])], "table"
    )


def _labelled(label: str, text: str) -> str:
    return _markup("p", [_text("b", f"{label}:") if label else "", html.escape(printable(text))])


def _check_of_shape(outcome: Outcome) -> str | None:
    if not (outcome.sound and outcome.fitted.ensemble.is_fit):
        return None
    try:
        p_value = goodness_of_fit(outcome.fitted).p_value
    except CircjaxError:
        return None
    shown = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value < 0.01:
        return f"The records depart from the fitted curve by more than chance ({shown}), so take its detail as rough."
    departure = "clear departure" if p_value < 0.05 else "departure"
    return f"A test found no {departure} from the fitted curve ({shown})." if p_value > 0 else None


class Page(NamedTuple):
    data: Sample
    options: DataOptions
    results: Results
    words: Words
    warnings: Sequence[str]
    command: Sequence[str]
    paths: Sequence[Path]
    """The files that the command names."""
    has_rows: bool

    def write(self, path: Path, figure: Any) -> None:
        if not self.has_rows:
            remove_rows(figure)
        title = f"{self.options.file.name}: {self.options.columns}"
        source = f"data:image/svg+xml;base64,{base64.b64encode(as_svg(figure)).decode()}"
        image = f'<img alt="The fitted curve" src="{source}">'
        caption = "The fit, with its 95% band shaded."
        body = [
            _text("h1", title),
            *self._answer(),
            _markup("figure", [image, _text("figcaption", caption)]) if self.results.sound or self.has_rows else "",
            _text("h2", "Checks"),
            _list(dict.fromkeys(map(self._discreet, self._checks()))),
            _text("h2", "How the rows were read"),
            *self._reading(),
            _text("h2", "Estimates"),
            *_estimates(self.results.report),
            _text("h2", "To make this page again"),
            _text("pre", shlex.join(["circjax", *map(self._base_name, self.command)])),
            _text("p", f"Made by circjax {__version__}.", "small"),
        ]
        head = [
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            _text("title", title),
            _markup("style", [_STYLE]),
        ]
        page = f'<!doctype html>\n<html lang="en">{_markup("head", head)}{_markup("body", body)}</html>\n'
        save(path, "--report", page.encode())

    def _base_name(self, word: str) -> str:
        """A word of the command, without its folder if it is a file: `FILE` or `--flag=FILE`."""
        flag, _, value = word.partition("=")
        if flag.startswith("--") and Path(value) in self.paths:
            return f"{flag}={Path(value).name}"
        return Path(word).name if Path(word) in self.paths else word

    def _discreet(self, message: str) -> str:
        """A message without folders, or a stand-in for one that may quote a row."""
        for path in sorted(self.paths, key=lambda path: -len(str(path))):
            message = message.replace(str(path), path.name)
        if _NAMES_A_ROW.search(message) and not self.has_rows:
            return "There was a message about single rows. The command prints it, and --report-rows puts it here."
        return message

    def _answer(self) -> Iterator[str]:
        sound = self.results.sound
        for name in (name for name in self.results.outcomes if name not in sound):
            answer = f"answer for {name}" if name else "answer"
            yield _text("p", f"There is no {answer}: the fit failed. See the checks.", "failure")
        answers = {name: outcome.answers for name, outcome in sound.items() if outcome.answers is not None}
        curves = {(name, curve): own for name, own in answers.items() for curve in own.curves}
        differences: list[Difference] = [
            one._replace(within=name) for name, own in answers.items() for one in own.differences
        ]
        slopes = [line for name, own in answers.items() for line in self._slopes(name, sound[name].fitted, own)]
        compared = [_labelled("", self.words.difference(one)) for one in (*self.results.differences, *differences)]
        lines = [*slopes, *compared]
        for (name, curve), own in curves.items():
            asked = [question for question in own.questions if not question.is_slope]
            said = [self.words.answer(question, own.found[curve][question.key]) for question in asked]
            if not said or len(curves) == 1:
                said += list(self.words.outline(own.curves[curve]))[: None if len(curves) <= _MOST_OUTLINED else 1]
            lines.append(_labelled(", ".join(filter(None, (name, curve))), " ".join(said)))
        if lines:
            yield _markup("div", lines, "answer")
            subject = "Peaks and shares" if slopes else "These"
            scope = [f"{subject} are {own.averaged}." for own in answers.values() if own.averaged][:1]
            if slopes:
                scope.append(_MEANING_OF_A_SLOPE)
            if self.data.unit.is_solar:
                scope.append("Times are sun time: sunrise is 06:00 and sunset 18:00.")
            yield _text(
                "p", " ".join(["An interval is the range of values that the records leave plausible.", *scope]), "small"
            )

    def _slopes(self, group: str, fitted: Any, answers: Replies) -> Iterator[str]:
        """Those that were asked for, and those of the straight drifts in the model."""
        asked = {question.arguments[0]: question.key for question in answers.questions if question.is_slope}
        for name in dict.fromkeys([*asked, *straight_drifts(fitted.model)]):
            if name in asked:
                slopes = {curve: own[asked[name]] for curve, own in answers.found.items() if asked[name] in own}
            else:
                slopes = slopes_in(fitted, name, self.words.level)
            for curve, slope in slopes.items():
                sentence = self.words.slope(name, slope, is_in_days=name in fitted.model.origins)
                yield _labelled(", ".join(filter(None, (group, curve))), sentence)

    def _checks(self) -> Iterator[str]:
        for name, outcome in self.results.outcomes.items():
            if isinstance(outcome, Outcome):
                lines = [
                    "The fit converged." if outcome.sound else "The fit did not converge.",
                    _check_of_shape(outcome),
                ]
                lines += [
                    note for note in outcome.notes if outcome.answers is None or note not in outcome.answers.notes
                ]
            else:
                lines = [str(outcome)]
            prefix = f"{name}: " if name else ""
            yield from (prefix + as_flags(line) for line in lines if line)
        said = [note for one in self.results.outcomes.values() if isinstance(one, Outcome) for note in one.notes]
        yield from (as_flags(warning) for warning in self.warnings if not any(note in warning for note in said))

    def _reading(self) -> Iterator[str]:
        done = [one.fitted.data for one in self.results.outcomes.values() if isinstance(one, Outcome)]
        counts = {kind: sum(part.counts[kind] for part in done) for kind in self.data.counts}
        counts["dropped"] += len(self.data) - counts["rows"]
        kinds = {
            "exact": "known exactly",
            "censored": "known only to lie within a span",
            "calm": "calm",
            "dropped": "left out",
        }
        told = ", ".join(f"{counts[kind]:,} {words}" for kind, words in kinds.items() if counts[kind])
        reasons = {
            "no_end": NO_END,
            "no_start": "had no value",
            "no_covariate": "lacked a covariate",
        }
        lines = [f"There are {len(self.data):,} rows, in {self.data.unit}: {told}."]
        lines += [f"{counts[kind]:,} {words}." for kind, words in reasons.items() if counts[kind]]
        for name, sentence in _READING.items():
            if (given := getattr(self.options, name)) is not None:
                lines.append(sentence.format(" and ".join(given) if isinstance(given, list | tuple) else given))
        for name, outcome in self.results.done.items():
            lines += [f"{name}: {line}" if name else line for line in map(as_flags, outcome.readings)]
        yield _list([*lines, *self.results.reading])
        if self.has_rows:
            first = range(min(len(self.data), _ROWS_SHOWN))
            yield _table(("row of the file", "was read as"), map(self._as_read, first))

    def _as_read(self, row: int) -> tuple[str, str]:
        data = self.data
        unit = self.data.unit
        start = data.start[row]
        width = data.width[row]
        number = str(data.covariates[ROW][row])
        if not data.directed[row]:
            return number, "calm" if data.weights[row] > 0 else "left out, or a count of 0"
        span = f" to {unit.format(start + width)}, a span of {unit.format_width(width)}" if width else ""
        times = "" if data.weights[row] == 1 else f", {data.weights[row]:,g} times"
        return number, unit.format(start) + span + times


def _estimates(report: Report) -> Iterator[str]:
    yield _text("p", ". ".join(report.heading[:2]), "small")
    yield _table(report.header, report.rows)
