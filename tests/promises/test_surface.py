"""All that a release made public is still there. `support.surface` says how a release is frozen."""

import pytest

from support.surface import RELEASES, SECTIONS, broken, frozen
from support.surface.shapes import shape

SLOW = {"rehearsal"}
CASES = [
    pytest.param(
        release, section, id=f"{release.name}-{section}", marks=[pytest.mark.slow] * (section in SLOW)
    )
    for release in RELEASES
    for section in (file.stem for file in sorted(release.glob("surface/*.txt")))
    if not section.startswith("signals-")
]


@pytest.mark.parametrize(("release", "section"), CASES)
def test_nothing_public_has_gone(release, section, tmp_path):
    today = set(SECTIONS[section](release / "config", tmp_path))
    breaks = broken(frozen(release, section), today)
    assert not breaks, "\n".join([f"This breaks programs written against {release.name}:", *breaks])


def test_the_latest_release_has_facts_in_every_section():
    assert all(frozen(RELEASES[-1], section) for section in SECTIONS)


@pytest.mark.parametrize(
    ("today", "breaks"),
    [
        ({"t: a", "t: a is required", "t: b", "t: c"}, []),
        ({"t: a", "t: b"}, []),
        ({"t: a", "t: b", "t.c: d", "t.c: d is required"}, []),
        ({"t: a", "t: a is required"}, ["gone: t: b"]),
        ({"t: a", "t: b", "t: b is required"}, ["new: t: b is required"]),
        ({"t: a", "t: b", "t: c", "t: c is required"}, ["new: t: c is required"]),
    ],
)
def test_additions_pass_unless_they_are_required(today, breaks):
    assert broken({"t: a", "t: a is required", "t: b"}, today) == breaks


@pytest.mark.parametrize(("today", "breaks"), [([None], 0), (["a"], 0), (["a", True], 0), ([True], 2)])
def test_a_value_keeps_one_of_its_types(today, breaks):
    assert len(broken(set(shape("t", ["a", 1])), set(shape("t", today)))) == breaks
