"""`jaxhb paper` recomputes the figures, and says so where it cannot."""

import pytest
from matplotlib.figure import Figure

import jaxhb as hb
from jaxhb import _paper
from jaxhb._cli import main
from jaxhb._paper import patterns
from tests.support.reference import REFERENCE


def computed(table, quantity):
    """Return the last column of the rows for a quantity."""
    header, *rows = table.splitlines()
    return [row[header.index("computed") :] for row in rows if quantity in row]


def numbers(table, quantity):
    return [float(text.split(",")[0]) for text in computed(table, quantity)]


def test_a_figure_is_made_although_another_fails(tmp_path, capsys, monkeypatch):
    def broken(figure):
        raise hb.SolveError(hb.RESULTS.newton_failed)

    monkeypatch.setitem(_paper.FIGURES, 1, _paper.PaperFigure("A figure that fails", broken))
    assert main(["paper", "--out", str(tmp_path), "--figure", "1", "--figure", "4"]) == 1
    table, messages = capsys.readouterr()
    assert "Figure 1 failed" in messages and "Newton" in messages
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure4.png", "figure4.txt"]
    assert (tmp_path / "figure4.txt").read_text() == table
    exponent = REFERENCE["rate_ring"]["orbits"][2]["leading"][1]
    assert numbers(table, "mode 1 at 1.4") == pytest.approx([exponent], abs=2e-6)
    assert computed(table, "synchrony at 1.2")[0].startswith("stable")


def test_a_pattern_that_does_not_exist_is_not_drawn():
    ax = Figure().add_subplot()
    wanted = patterns.Wanted(1.0, "a wave", "wave", wave=1)
    (row,) = patterns.draw_patterns([ax], hb.models.rate_ring, [wanted], cycles=30)
    assert row.computed == "not found" and not ax.images
    assert "not found" in ax.texts[0].get_text()


def test_there_is_no_ninth_figure(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--figure", "9"]) == 2
    assert "choose from" in capsys.readouterr().err


@pytest.mark.slow
def test_the_rings_give_the_reference_values_and_every_pattern(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--figure", "5", "6"]) == 0
    table = capsys.readouterr().out
    changes = [change["value"] for change in REFERENCE["rate_ring"]["stability_changes"]]
    assert numbers(table, "changes stability") == pytest.approx(changes, abs=2e-4)
    assert len(computed(table, "pattern at")) == 12 and "not found" not in table
    for wave in REFERENCE["rate_ring"]["waves"]["points"][:2]:
        (text,) = computed(table, f"pattern at {wave['tau_inter']}")
        assert float(text.split()[-1]) == pytest.approx(wave["period"], rel=1e-4)


@pytest.mark.slow
def test_the_single_nodes_and_the_rate_rings_diagram_agree_with_the_paper(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--figure", "1", "2", "3"]) == 0
    header, *rows = capsys.readouterr().out.splitlines()
    columns = slice(header.index("paper"), header.index("computed"))
    for row in rows:
        stated = row[columns].strip()
        ours = row[columns.stop :].split(",")[0]
        if row.startswith("3"):  # the paper gives most of these to three digits
            assert float(ours) == pytest.approx(float(stated), abs=0.03)
        else:
            assert ours == stated
    assert len(rows) == 15


@pytest.mark.slow
def test_the_wilson_cowan_rings_spectra_and_diagram_give_the_reference_values(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--figure", "7", "8"]) == 0
    table = capsys.readouterr().out
    reference = REFERENCE["wilson_cowan_ring"]
    changes = [change["value"] for change in reference["stability_changes"]["points"]]
    assert numbers(table, "changes stability") == pytest.approx(changes, abs=1e-4)
    assert numbers(table, "turns") == pytest.approx(sorted(reference["folds"]["values"]), abs=1e-4)
    _, first, second, _ = reference["orbits"]["points"][1]["leading"]
    assert computed(table, "unstable modes") == [f"1 ({first:+.5f}) and 2 ({second:+.5f})"]
