"""The totals and folders of a pile follow its proposals."""

from hypothesis import given
from hypothesis import strategies as st

from brainfs.server.review.pile import Pile
from brainfs.server.review.proposal import Proposal
from brainfs.stores.base import Entry

PATHS = ["a", "ab", "a/b", "a/c", "a/b/c", "a/b/d/e"]
DECIDED = "decided"


@given(st.lists(st.tuples(st.sampled_from(PATHS), st.sampled_from([b"", b"new", None, DECIDED]))))
def test_a_pile_shows_what_a_look_at_each_proposal_would(steps):
    pile, plain = Pile(), {}
    for path, content in steps:
        if content == DECIDED:
            assert pile.pop(path, None) is plain.pop(path, None)
        else:
            one = Proposal.unchanged("scout", path, b"old", Entry("file")).holding(content)
            pile[path] = plain[path] = one
        assert dict(pile) == plain
        assert pile.size == sum(one.size for one in plain.values())
        for folder in ("", *PATHS):
            start = folder and f"{folder}/"
            below = sorted(p for p, one in plain.items() if one.entry and p.startswith(start))
            parts = (p.removeprefix(start).partition("/") for p in below)
            children = {(start + name, bool(slash)) for name, slash, _ in parts}
            assert {(one.path, one.is_dir) for one in pile.children(folder)} == children
            assert sorted(one.path for one in pile.files(pile.children(folder))) == below
