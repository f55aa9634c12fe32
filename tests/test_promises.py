"""A program written against a release keeps working."""

import json
from pathlib import Path

from released_surface import surface

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text("utf-8"))


def still_accepts(released, now):
    """The same arguments in the same places, with the same defaults, and a default for each new one."""
    now = [bare if (bare := argument.partition("=")[0]) in released else argument for argument in now]  # may gain one
    by_position = [argument for argument in released if not argument.startswith("*")]
    kept = now[: len(by_position)] == by_position and set(released) <= set(now)
    return kept and all("=" in argument for argument in set(now) - set(released))


def test_every_released_name_signature_and_flag_is_still_there():
    now = surface()
    assert [name for name in RELEASED if name not in now] == []
    assert {name: now[name] for name, given in RELEASED.items() if not still_accepts(given, now[name])} == {}


def test_a_break_would_be_noticed():
    released = ["data", "level=0.95", "*seed=0"]
    assert still_accepts(released, ["data", "level=0.95", "more=1", "*seed=0", "*other=None"])
    for broken in (
        released[:2],
        ["level=0.95", "data", "*seed=0"],
        [*released, "*needed"],
        ["data", "level=0.9", "*seed=0"],
    ):
        assert not still_accepts(released, broken)
