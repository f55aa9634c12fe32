"""Messages written for Python, reworded for the command line."""

from __future__ import annotations

import re
import shlex

from circjax.distributions.families import FAMILY_FILES

# The arguments whose flags have their names. Others, such as kappa=2, are as often statements as remedies.
_ARGUMENTS = (
    *("unit", "start", "end", "width", "end_step", "weights", "window", "resolution", "calm", "calm_speed", "tz"),
    *("calm_below", "sun", "survey_weights", "watched", "starts", "draws", "warmup", "target_accept"),
    *("clusters", "effort", "where", "missing", "numbers", "date_order", "decimal", "delimiter", "encoding", "sheet"),
    *("family", "components", "harmonics", "penalty", "cycles", "along", "method", "closed", "bins", "level", "seed"),
)
_FAMILIES = "|".join(FAMILY_FILES)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_SINGLE = rf"""'[^'\n]*'|"[^"\n]*"|{_NUMBER}(?::\d\d)?"""
_VALUE = rf"{_SINGLE}|[(\[](?:(?:{_SINGLE})(?:, )?)+[)\]]"
_CALL = r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)"

# Python's spellings and the command line's. At any place in a text, the first that matches is used.
# A space stands for a line break too, as a verdict is wrapped.
_PHRASES = [
    (re.compile(pattern.replace(" ", r"\s")), wording)
    for pattern, wording in (
        (r"cj\.Model\(spike=cj\.Spike\(calm=True\)\)|(?:spike=)?(?:cj\.)?Spike\(calm=True\)", "--calm"),
        (r"(?:spike=)?(?:cj\.)?Spike\((kappa|rho)=\.\.\.\)", r"--spike-\1"),
        (rf"(?:spike=)?cj\.Spike\((?:at=)?({_NUMBER})\)", r"--spike \1"),
        (rf"(?:spike=)?cj\.Spike{_CALL}", "--spike"),
        (r"\bsun=\(latitude, longitude\)", "--sun LAT LON"),
        (r"\bwatched=\(first, last\)", "--watched FIRST LAST"),
        (r"\bhalf_width=", "--spike-half-width "),
        (r"\bnarrow half_width\b", "narrow --spike-half-width"),
        (r"\bas a Spike\b", "with --spike"),
        (r"\bfit\(\.\.\., starts=(\d+)\)", r"--starts \1"),
        (r"\bRaise target_accept\b", "Raise --target-accept"),
        (r"\bRaise warmup and draws\b", "Raise --warmup and --draws"),
        (r"\bRaise draws\b", "Raise --draws"),
        (r", use more informative priors,", ""),
        (r"; or if you chose an optimiser, another learning rate or the default one", ""),
        (r"\buse posterior or npmle\b", "use --bayes or circjax npmle"),
        (r"\bFix the concentration,", "Fix the concentration with --kappa or --rho,"),
        (r"\bUse npmle\b", "Use circjax npmle"),
        (r"\bUse cj\.group_test, which fits one", "Use circjax fit --family smooth --shape '~ C(COL)'"),
        (r"\bsummary\(method='profile'\)", "--interval profile"),
        (r"\bmethod='wald' or 'profile'", "--interval wald or --interval profile"),
        (r"""\bmethod=['"](wald|profile|bootstrap)['"]""", r"--interval \1"),
        (r"(?:\bmu=)?(?:cj\.)?\bFisherLee\(('[^'\n]*')\)", r"--fisher-lee \1"),
        (r"(?:cj\.)?\bFisherLee\b(?!\()", "--fisher-lee"),
        (r"(?:\bmu=)?cj\.Linear\('([^'\n]*)'\)", r"--linear \1"),
        (r"\b(mu|kappa|rho|shape)=('~[^'\n]*')", r"--\1 \2"),
        (r"\bweight=('~[^'\n]*')", r"--mixture-weight \1"),
        (r"\bUse profile intervals\b", "Use --interval profile"),
        (r"""\bcovariance=['"]sandwich['"]""", "--sandwich"),
        (r"\bcj\.posterior\b(?:\(\))?", "--bayes"),
        (r"\bcj\.(fit|npmle|describe)\b(?:\(\))?", r"circjax \1"),
        (
            r"Give effort as a Sample of the arcs watched",
            "Give bins with --end or --width, or else only an --effort-file",
        ),
        (r"\b([Uu]se) NaN if(?: it is)? missing", r"\1 an empty cell if it is missing"),
        (r"\b(?:Mobius|DownsMardia)\('[^'\n]*', '?([\w.]+)'?\)", r"--link-unit \1"),
        (r"Name it in covariates=, not circular=\. |name it in labels= and |; for arrays, calm is a mask", ""),
        (r" to Sample or read\b| when reading the file\b", ""),
        (r"\bread the file with\b", "pass"),
        (r"\bRead the file with\b", "Pass"),
        (r"put NaN in its place", "empty those cells"),
    )
]
_PARTS = re.compile(
    "|".join(
        [
            # A quoted cell or column, the name of a model, and the pair of a --where are shown as they are.
            rf"""(?P<kept>(?<![\w=])(?:'[^'\n]*'|"[^"\n]*")(?!\w)|(?<![\w.])(?<!Use )Model{_CALL}|No row has \S+"""
            rf"|(?<=band of )Spike{_CALL})",
            rf"(?<![\w-])\w+=(?:{_VALUE}|\{{[^{{}}]*\}})? \((?P<spelled>--[^()]*)\)",
            rf"(?:cj\.Model\(cj\.|(?<=Use )Model\()(?P<modelled>{_FAMILIES})(?P<options>(?:, \w+=(?:{_SINGLE}))*)\)",
            rf"(?:family=)?cj\.(?P<family>{_FAMILIES})\b(?!\()",
            r"spike=\[(?P<spikes>[^\[\]]*)\]",
            r"(?<![\w-])(?P<paired>where|missing)=\{(?P<pairs>[^{}]*)\}",
            *(f"(?:{pattern.pattern})" for pattern, _ in _PHRASES),
            rf"(?<![\w/.-])(?P<name>{'|'.join(_ARGUMENTS)})=(?P<value>{_VALUE}|\.\.\.|(?![\w=]))",
        ]
    )
)


def as_flags(text: str) -> str:
    """The text with Python's arguments spelled as flags.

    >>> as_flags("Give resolution=10, or use method='profile'.")
    'Give --resolution 10, or use --interval profile.'
    """
    return _PARTS.sub(_reworded, text)


def _reworded(found: re.Match[str]) -> str:
    if found["kept"] or found["spelled"]:
        return found["kept"] or found["spelled"]
    if family := found["modelled"] or found["family"]:
        options = re.findall(rf"\w+=(?:{_SINGLE})", found["options"] or "")
        return " ".join(["--family", FAMILY_FILES[family].replace("_", "-"), *map(as_flags, options)])
    if found["spikes"]:
        return " ".join(map(as_flags, re.findall(rf"cj\.Spike{_CALL}", found["spikes"])))
    if found["paired"]:
        pairs = re.findall(rf"({_SINGLE}): ({_VALUE})", found["pairs"])
        words = [f"{_unquoted(name)[0]}={word}" for name, values in pairs for word in _unquoted(values)]
        return " ".join(f"--{found['paired']} {shlex.quote(word)}" for word in words)
    if found["name"]:
        return _flag(found["name"], found["value"])
    return next(phrase.expand(wording) for pattern, wording in _PHRASES if (phrase := pattern.fullmatch(found[0])))


def _unquoted(value: str) -> list[str]:
    return [word.strip("'\"") for word in re.findall(_SINGLE, value)]


def _flag(name: str, value: str) -> str:
    flag = "--" + name.replace("_", "-")
    words = [shlex.quote(word) for word in _unquoted(value)]
    if value.startswith("[") and name in ("missing", "calm"):
        return " ".join(f"{flag} {word}" for word in words)
    return " ".join([flag, *words])
