"""Curves of bifurcations in two parameters, against closed forms and reference values."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxhb as hb
from jaxhb._bifurcation.crossing import CriticalMatrix, Crossing, Exponent
from jaxhb._curves import spectra
from jaxhb._solutions.solver_view import SolverView
from tests.support.bifurcating import (
    CUSP_RANGES,
    NEURON_RANGES,
    Bautin,
    Driven,
    Duffing,
    TwoClocks,
    TwoNeurons,
    ZeroHopf,
    assert_located,
    cusp_fold_curve,
    first,
    mackey_glass_doubling,
    neuron_hopf_curve,
    of_kind,
    steady_branch,
    turning,
)
from tests.support.equations import Hutchinson
from tests.support.reference import BIFURCATIONS

SQUARE = {"a": (-1, 1), "b": (-1, 1)}


def nearest(points, **values):
    return min(points, key=lambda p: sum(abs(p.values[name] - v) for name, v in values.items()))


def assert_on(curve, miss, most=1e-7):
    """Assert that a curve lies on the zeros of `miss`, a function of the two parameters."""
    assert curve.ok and len(curve) > 5 and curve.errors.max() < most
    assert (abs(miss(*curve.values.values())) <= 5 * curve.errors.sum(axis=1)).all()


def test_a_matrix_that_is_singular_to_far_below_rounding_has_null_vectors():
    rest = hb.find_equilibrium(ZeroHopf(), [0, 0, 0.5])
    system = SolverView(rest).system()
    solution = SolverView(rest).solution
    crossing = Crossing.of(Exponent("fold", 0, 0j), solution, system.symmetry)
    beside_fold = solution.point.like(np.array([[[0], [0], [1e-175]]]))
    vectors = CriticalMatrix.of(crossing, system, beside_fold).null_vectors()
    np.testing.assert_allclose(np.abs(vectors), [[0, 0, 1]] * 2, atol=1e-12)


def test_the_hopf_curve_of_two_neurons():
    curve = neuron_hopf_curve()
    known = BIFURCATIONS["shayer_campbell"]
    assert curve.ok and curve.kind == "hopf" and set(curve.ends) == {"bogdanov-takens", "bound"}
    for exact in known["hopf_points"]:
        (point,) = curve.at("taus", exact["taus"])
        assert point.values["taus"] == exact["taus"] and point.value == point.values["a21"]
        assert_located(point, a21=exact["a21"])
        assert point.frequency == pytest.approx(exact["omega"], abs=1e-10)
        assert hb.normal_form(point).coefficient == pytest.approx(exact["L1"], abs=1e-10)
        assert point.changes_stability == (exact["unstable_pairs"] == 0)
    assert_located(first(curve, "bogdanov-takens"), **known["double_zero"])
    exact = known["hopf_hopf"]
    double = nearest(of_kind(curve, "hopf-hopf"), taus=exact["taus"])
    assert_located(double, a21=exact["a21"], taus=exact["taus"])
    assert double.frequencies == pytest.approx([exact["omega1"], exact["omega2"]], abs=1e-9)
    assert "hopf-hopf" in repr(curve) and "8.634074" in repr(curve)


@pytest.mark.parametrize("bound", [2.249, 2.24999])
def test_a_curve_reaches_a_bound_just_short_of_its_end(bound):
    (hopf,) = neuron_hopf_curve().at("taus", 1.5)
    curve = hb.continue_bifurcation(hopf, {"a21": (0.5, bound), "taus": (0.0, 10.0)})
    assert curve.ok and curve.ends == ("bound", "bound") and curve.values["a21"].max() == bound


def test_a_point_that_grazes_a_bound_lies_within_it():
    (hopf,) = neuron_hopf_curve().at("taus", 1.5)
    curve = hb.continue_bifurcation(hopf, {"a21": (0, 3), "taus": (0, 10)})
    assert 0 <= nearest(curve.bifurcations, a21=0).values["a21"] < 1e-9


def test_each_point_says_whether_it_bounds_a_stable_region():
    curve = neuron_hopf_curve()
    assert curve.changes_stability.any() and not curve.changes_stability.all()
    for index in range(3, len(curve) - 3, 6):
        roots = hb.characteristic_roots(curve.solutions[index])
        assert curve.changes_stability[index] == (roots.leading[0] < 1e-7)


def test_the_fold_curve_with_a_cusp():
    curve = cusp_fold_curve()
    known = BIFURCATIONS["cusp"]
    assert [b.kind for b in curve.bifurcations] == ["bogdanov-takens", "cusp", "bogdanov-takens"]
    assert_located(first(curve, "cusp"), Q=1.6, E=0)
    for exact in known["bogdanov_takens"]:
        assert_located(nearest(curve.bifurcations, E=exact["E"], Q=1.3), Q=exact["Q"], E=exact["E"])
    assert_located(nearest(curve.at("Q", 0), E=1), E=known["fold"]["E"])
    assert curve.ends == ("bound", "bound") and curve.values["Q"][[0, -1]].tolist() == [-0.5, -0.5]


@pytest.mark.slow
def test_a_hopf_curve_is_born_at_a_bogdanov_takens_point_and_leads_back_to_its_folds():
    point = first(cusp_fold_curve(), "bogdanov-takens")
    (born,) = hb.switch_curve(point, CUSP_RANGES)
    assert born.kind == "hopf" and born.ok and born.ends == ("bogdanov-takens", "bound")
    back = hb.continue_bifurcation(born.at("Q", 1.5)[0], CUSP_RANGES)
    end = first(back, "bogdanov-takens")
    assert_located(end, **point.values)
    (folds,) = hb.switch_curve(end, CUSP_RANGES)
    assert folds.kind == "fold" and len(folds.bifurcations) == 3
    assert hb.switch_curve(first(folds, "cusp"), CUSP_RANGES) == []


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_hopf_curve_in_a_delay_is_exact_in_any_unit_of_time(unit):
    model = Hutchinson(r=1 / unit, tau=unit, capacity=1e6)
    hopf = first(steady_branch(model, "r", (1 / unit, 2 / unit), 9e5), "hopf")
    curve = hb.continue_bifurcation(hopf, {"r": (0.3 / unit, 5 / unit), "tau": (0, 4 * unit)})
    assert curve.ok and curve.changes_stability.all() and not curve.bifurcations
    np.testing.assert_allclose(curve.values["r"] * curve.values["tau"], np.pi / 2, rtol=1e-11)
    np.testing.assert_allclose(curve.coefficients, -0.2141309224418e-12, rtol=1e-9)


@pytest.mark.slow
def test_folds_of_orbits_are_born_at_a_generalized_hopf_point():
    curve = hb.continue_bifurcation(first(steady_branch(Bautin(), "a", (-1, 1)), "hopf"), SQUARE)
    assert curve.changes_stability.all()
    (point,) = curve.bifurcations
    assert point.kind == "generalized-hopf" and hb.normal_form(point).criticality == "degenerate"
    assert_located(point, a=0, b=0)
    (folds,) = hb.switch_curve(point, SQUARE)
    assert folds.kind == "fold" and not folds.steady and not folds.bifurcations
    assert_on(folds, lambda a, b: 4 * a + b**2)
    assert folds.changes_stability.all()
    back = hb.continue_bifurcation(folds.at("b", 0.5)[0], SQUARE)
    assert back.ok and set(back.ends) == {"hopf", "bound"} and back.values["b"].min() < 0.01


@pytest.mark.slow
def test_the_curves_at_a_zero_hopf_point():
    hopf = first(steady_branch(ZeroHopf(), "a", (-1, 0.1), [0, 0, 0.5]), "hopf")
    curve = hb.continue_bifurcation(hopf, SQUARE)
    (point,) = curve.bifurcations  # the pole of the Lyapunov coefficient is no zero of it
    assert point.kind == "zero-hopf"
    assert_located(point, a=0, b=0)
    tori, folds = hb.switch_curve(point, SQUARE)
    assert (tori.kind, folds.kind) == ("torus", "fold")
    assert_on(tori, lambda a, b: b)
    assert_on(folds, lambda a, b: a)
    # The torus has frequency sqrt(-2 a), and the orbit 2.
    for order in (2, 3, 4):
        assert_located(first(tori, f"resonance-1:{order}"), a=-2 / order**2, b=0)
    assert tori.ends == ("zero-hopf", "bound")


@pytest.mark.slow
def test_two_curves_of_tori_are_born_at_a_hopf_hopf_point():
    curve = hb.continue_bifurcation(first(steady_branch(TwoClocks(), "a", (-1, 1)), "hopf"), SQUARE)
    one, two, other = hb.switch_curve(first(curve, "hopf-hopf"), SQUARE)
    assert_on(one, lambda a, b: b - a / 2)
    assert_on(two, lambda a, b: a - b / 4)
    assert_on(other, lambda a, b: b)
    assert one.changes_stability.all() and one.frequencies == pytest.approx(0.37)


class Resonant(hb.DDE):
    """y sees the clock's phase. With c = 0 its multipliers are exp(2 pi (a +- i w))."""

    dim = 4
    a: float = -0.2
    w: float = 0.2
    c: float = 0.0

    def rhs(self, t, x, delayed):
        clock = x[:2]
        y = x[2:]
        pumped = jnp.array([clock @ y, clock[1] * y[0] - clock[0] * y[1]])
        own = turning(y, self.a + (self.w - 0.3) * (y @ y), self.w) + self.c * pumped
        return jnp.append(turning(clock, 1 - clock @ clock, 1.0), own)


@pytest.mark.slow
def test_the_points_on_a_curve_of_tori():
    ranges = {"a": (-0.5, 0.5), "w": (0.1, 0.7)}
    orbit = hb.find_orbit(Resonant(c=0.1), [1, 0, 0, 0])
    curve = hb.continue_bifurcation(
        first(hb.continue_orbit(orbit, "a", (-0.2, 0.2)), "torus"), ranges
    )
    # In a frame that turns at half speed, the exponents are a +- sqrt(c^2 - (w - 1/2)^2).
    assert_on(curve, lambda a, w: a)
    for kind, angle in {
        "resonance-1:4": 1 / 4,
        "resonance-1:3": 1 / 3,
        "resonance-1:2": 1 / 2,
    }.items():
        assert_located(first(curve, kind), a=0, w=0.5 - np.hypot(0.1, 0.5 - angle))
    assert_located(first(curve, "chenciner"), a=0, w=0.3)
    assert len(curve.bifurcations) == 4 and set(curve.ends) == {"bound", "resonance-1:2"}
    (doubling,) = hb.switch_curve(first(curve, "resonance-1:2"), ranges)
    assert doubling.kind == "period-doubling" and "closed-loop" in doubling.ends
    assert_on(doubling, lambda a, w: np.hypot(a, w - 0.5) - 0.1)
    far = nearest(of_kind(doubling, "resonance-1:2"), w=0.6)
    assert_located(far, a=0, w=0.6)
    (tori,) = hb.switch_curve(far, ranges)
    assert tori.kind == "torus" and tori.values["w"].max() == 0.7


def test_period_doublings_of_mackey_glass():
    exact = BIFURCATIONS["mackey_glass"]["period_doubling"][0]
    curve = hb.continue_bifurcation(mackey_glass_doubling(), {"beta": (1.9, 2.2), "tau": (1, 2)})
    assert curve.ok and curve.changes_stability.all()
    assert_located(curve.at("beta", 2)[0], tau=exact["tau"])
    (point,) = curve.at("beta", 2.15)
    multiplier = hb.floquet(point.solution, tol=1e-8).multipliers[0]
    assert np.abs(multiplier + 1).min() < 1e-6
    assert (
        hb.switch_branch(point, (1.9, 2.2), max_points=2).periods[0] > 1.9 * point.solution.period
    )


@pytest.mark.slow
def test_folds_of_mackey_glass():
    orbit = hb.find_orbit(hb.models.MackeyGlass(n=15, tau=1.1))
    fold = first(hb.continue_orbit(orbit, "tau", (1.1, 1.14)), "fold")
    curve = hb.continue_bifurcation(fold, {"n": (14.7, 16), "tau": (1, 1.25)})
    assert [b.kind for b in curve.bifurcations] == ["cusp"]
    for exact in BIFURCATIONS["mackey_glass"]["fold_of_orbits"]:
        point = nearest(curve.at("n", exact["n"]), tau=exact["tau"])
        assert_located(point, atol=1e-7, known=1e-9, tau=exact["tau"])
        assert point.solution.period == pytest.approx(exact["period"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), [("fold_of_orbits", "fold"), ("torus", "torus")])
def test_the_duffing_oscillator(name, kind):
    (exact,) = BIFURCATIONS["duffing"][name]
    (start,) = BIFURCATIONS["duffing"]["hopf_points_of_the_branches"][name]
    around = start["tau"] - 0.1, start["tau"] + 0.1
    hopf = first(steady_branch(Duffing(b=start["b"], tau=around[0]), "tau", around), "hopf")
    point = first(hb.switch_branch(hopf, (exact["tau"] - 1, around[1])), kind)
    ranges = {"b": (exact["b"] - 0.02, exact["b"] + 0.02), "tau": (1, 18)}
    curve = hb.continue_bifurcation(point, ranges)
    again = hb.continue_bifurcation(curve.at("b", exact["b"] + 0.015)[0], ranges)
    assert_located(again.at("b", exact["b"])[0], known=1e-10, tau=exact["tau"])


@pytest.mark.slow
def test_a_pitchfork_that_only_the_model_knows_of():
    point = first(steady_branch(TwoNeurons(), "a21", (2, 3)), "branch-point")
    curve = hb.continue_bifurcation(point, {"a21": (2, 3), "taus": (0.5, 2)})
    assert_on(curve, lambda a21, taus: a21 - 2.25)
    (double,) = curve.bifurcations
    assert double.kind == "bogdanov-takens"
    assert_located(double, taus=1.3)


class Shifted(hb.DDE):
    """The model has a mirror symmetry about x = 3 b, and `bias` breaks it."""

    dim = 1
    a: float = 0.5
    b: float = 0.3
    bias: float = 0.0

    def delays(self):
        return [0.5]

    def rhs(self, t, x, delayed):
        return (
            self.a * jnp.tanh(delayed[0] - 3 * self.b)
            - (1 + self.b**2) * (x - 3 * self.b)
            + self.bias
        )


@pytest.mark.slow
def test_a_branch_point_is_followed_only_while_it_persists():
    point = first(steady_branch(Shifted(), "a", (0, 2), 1.0), "branch-point")
    curve = hb.continue_bifurcation(point, {"a": (0, 3), "b": (-1, 1)})
    assert_on(curve, lambda a, b: a - 1 - b**2)
    with pytest.raises(hb.SolveError, match="does not persist"):
        hb.continue_bifurcation(point, {"a": (0, 3), "bias": (-1, 1)})


class Sheared(Driven):
    """The coordinates are sheared, so that the orbit and its symmetry both move with `shear`."""

    shear: float = 0.0

    def rhs(self, t, x, delayed):
        change = jnp.eye(4) + self.shear * (jnp.eye(4, k=2) + jnp.eye(4, k=-1))
        return jnp.linalg.solve(change, super().rhs(t, change @ x, delayed @ change.T))


@pytest.mark.slow
def test_a_symmetry_of_orbits_that_only_the_model_knows_of():
    orbit = hb.find_orbit(Sheared(p=0.2, damping=1.0), [1, 0, 0, 0])
    point = first(hb.continue_orbit(orbit, "p", (0.2, 0.4)), "branch-point")
    curve = hb.continue_bifurcation(point, {"p": (0, 1), "shear": (0, 0.4)})
    assert curve.ok and curve.values["shear"].max() == 0.4 and not curve.bifurcations
    assert np.abs(curve.values["p"] - point.value).max() < point.error < 1e-7
    assert np.ptp(curve.solutions[-1].samples[2]) > 0.1


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("ring", "wave", "taus", "betas"),
    [
        (hb.models.rate_ring(7, 1.0), 0, (0.8, 2.4), (8, 16)),
        (hb.models.rate_ring(7, 1.5), 1, (0.8, 2.4), (9, 12)),
        (hb.models.wilson_cowan_ring(7, 0.2), 0, (0.2, 2.5), (18, 22)),
    ],
    ids=["rate", "wave", "Wilson-Cowan"],
)
def test_the_curves_of_a_ring_are_the_boundary_in_a_sweep(ring, wave, taus, betas):
    orbit = hb.find_orbit(ring, wave=wave)
    ranges = {"tau_inter": taus, "node.beta": betas}
    changes = [
        b for b in hb.continue_orbit(orbit, "tau_inter", taus).bifurcations if b.changes_stability
    ]
    assert changes
    for point in changes[:2]:
        curve = hb.continue_bifurcation(point, ranges)
        assert curve.ok and (curve.kind, curve.mode) == (point.kind, point.mode)
        for index in np.flatnonzero(curve.changes_stability)[[1, -2]]:
            tau, beta = (each[index] for each in curve.values.values())
            grid = {"tau_inter": tau + np.array([-1e-3, 0, 1e-3]), "node.beta": [beta]}
            chart = hb.sweep(curve.solutions[index], grid).squeeze()
            assert chart.stable[0] != chart.stable[2] and abs(chart.leading[1, curve.mode]) < 2e-6


@pytest.mark.slow
def test_the_unknowns_of_a_ring_do_not_grow_with_it():
    def curve_of(n):
        ring = hb.Ring(hb.models.FiringRate(beta=3.0), -0.4 * np.eye(n)[[1, -1]].sum(axis=0), 0.7)
        branch = steady_branch(ring, "node.beta", (1, 9), 0.3)
        hopf = next(b for b in branch.bifurcations if (b.kind, b.mode) == ("hopf", n // 4))
        return hb.continue_bifurcation(hopf, {"node.beta": (1, 20), "tau_inter": (0.6, 0.8)})

    small = curve_of(4)
    large = curve_of(40)
    assert SolverView(large.solutions[0]).point.samples.size == 1
    assert_located(large.at("tau_inter", 0.65)[0], **small.at("tau_inter", 0.65)[0].values)


@pytest.mark.slow
def test_a_multiplier_near_rounding_does_not_hide_that_a_curve_bounds_stability():
    class Roessler(hb.DDE):
        dim = 3
        a: float = 0.2
        c: float = 2.5

        def rhs(self, t, x, delayed):
            return jnp.array([-x[1] - x[2], x[0] + self.a * x[1], 0.2 + x[2] * (x[0] - self.c)])

    doubling = first(hb.continue_orbit(hb.find_orbit(Roessler()), "c", (2, 4)), "period-doubling")
    curve = hb.continue_bifurcation(doubling, {"c": (2, 8), "a": (0.1, 0.35)})
    assert curve.ok and curve.changes_stability.all()


def test_bad_arguments_name_the_cause():
    curve = neuron_hopf_curve()
    (hopf,) = curve.at("taus", 1.5)
    double = first(curve, "hopf-hopf")
    for bounds, message in [
        ((0, 3), "ranges of two parameters"),
        ({"a21": (0, 3)}, "ranges of two parameters"),
        ({"a21": (0, 3), "tau": (0, 3)}, "no parameter 'tau'"),
        ({"a21": (0, 3), "taus": (2, 3)}, "taus = 1.5, is outside"),
        ({"a21": (0, 3), "taus": (-1, 3)}, "At taus = -1"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.continue_bifurcation(hopf, bounds)
    with pytest.raises(TypeError, match="not Curve"):
        hb.continue_bifurcation(curve, NEURON_RANGES)
    with pytest.raises(ValueError, match="switch_curve"):
        hb.continue_bifurcation(double, NEURON_RANGES)
    with pytest.raises(ValueError, match="switch_curve"):
        hb.switch_branch(double, (0, 3))
    with pytest.raises(ValueError, match="codimension 1"):
        hb.switch_curve(hopf, NEURON_RANGES)
    with pytest.raises(ValueError, match="varies a21 and taus"):
        curve.at("tau", 1.0)
    with pytest.raises(hb.SolveError, match="2 exponents cross"):
        hb.continue_bifurcation(dataclasses.replace(hopf, multiplicity=2), NEURON_RANGES)
    assert curve.at("taus", 0.5) == []


def test_ctrl_c_keeps_the_curve_so_far(monkeypatch, capsys):
    (hopf,) = neuron_hopf_curve().at("taus", 1.5)
    usual = spectra.CurveSpectra._with_critical
    calls = []

    def interrupting(self, point, critical):
        calls.append(point)
        if len(calls) > 20:
            raise KeyboardInterrupt
        return usual(self, point, critical)

    monkeypatch.setattr(spectra.CurveSpectra, "_with_critical", interrupting)
    with pytest.raises(hb.Interrupted) as stop:
        hb.continue_bifurcation(hopf, NEURON_RANGES, progress=True)
    monkeypatch.undo()
    part = stop.value.partial
    assert part.result == hb.RESULTS.interrupted and len(part) > 20 and "Incomplete" in repr(part)
    assert np.count_nonzero(part.point_results) and "Following" in capsys.readouterr().err
    assert_located(
        part.at("taus", 5)[0], a21=BIFURCATIONS["shayer_campbell"]["hopf_points"][2]["a21"]
    )
