"""The plugin against Pyomo's own evaluation and against pounce, on seeded random input."""

import random

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
import pytest
from plants import RELIABLE
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.relational_expr import NotEqualExpression

import stlemq_model as emq
from stlemq_model.formulations.pyomo.values import Evaluator
from stlemq_model.pyomo import EmqBlock
from stlemq_model.solvers_cfg.plugin.compiler import program, tape
from stlemq_model.solvers_cfg.plugin.compiler.cache import ModelCache
from stlemq_model.solvers_cfg.plugin.compiler.parsing import active_components
from stlemq_model.solvers_cfg.plugin.compiler.translation import Translation

# Exponential times keep the expressions short for pyo.value.
LIFE = dict(distribution="exponential", mean=20, reference_rate=600, stress_exponent=1)
PLANT = RELIABLE.replace({"failure": LIFE})


def unit(x):
    """Between -1/2 and 1/2."""
    return x / (1 + x * x)


def near(centre, function):
    return lambda x: function(centre + unit(x))


UNARY = [
    *(pyo.sin, pyo.cos, pyo.tanh, pyo.atan, pyo.asinh),
    *(near(0, f) for f in (pyo.exp, pyo.tan, pyo.sinh, pyo.cosh, pyo.asin, pyo.acos, pyo.atanh)),
    *(near(2, f) for f in (pyo.log, pyo.log10, pyo.sqrt, pyo.acosh)),
    lambda x: pyo.floor(x + 0.123),
    lambda x: pyo.ceil(x + 0.123),
    lambda x: abs(x + 0.123),
    lambda x: -x,
    lambda x: unit(x) ** 3,
]
BINARY = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: (1 + unit(a)) ** unit(b),
    lambda a, b: MaxExpression((a, b + 0.123)),
    lambda a, b: MinExpression((a, b + 0.123, 0.7)),
]
CONDITIONS = [
    lambda a, b: a <= b + 0.123,
    lambda a, b: a > b + 0.123,
    lambda a, b: a == b + 0.123,
    lambda a, b: NotEqualExpression((a, b + 0.123)),
    lambda a, b: pyo.inequality(-0.4321, a, 0.8765, strict=True),
    lambda a, b: pyo.land(a <= 0.8765, b >= -0.4321),
    lambda a, b: pyo.lor(a >= 0.8765, pyo.lnot(b >= 0.4321)),
]


def random_expression(rng, m, leaves, depth, made):
    """Nodes are shared, with and without names, and some hold no variable."""
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(made if made and rng.random() < 0.3 else leaves)

    def child():
        return random_expression(rng, m, leaves, depth - 1, made)

    draw = rng.random()
    if draw < 0.3:
        node = rng.choice(UNARY)(child())
    elif draw < 0.8:
        node = rng.choice(BINARY)(child(), child())
    else:
        sides = (m.p[0], m.p[1]) if rng.random() < 0.4 else (child(), child())
        node = pyo.Expr_if(rng.choice(CONDITIONS)(*sides), child(), child())
    if rng.random() < 0.2:
        node = m.e.add(len(m.e), node)
    made.append(node)
    return node


def blank_model(seed, size):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), initialize=lambda m, i: rng.uniform(-1, 1))
    m.p = pyo.Param(range(size), initialize=lambda m, i: rng.uniform(-1, 1), mutable=True)
    m.e, m.c = pyo.Expression(pyo.Any), pyo.ConstraintList()
    return m


def assert_translated(m, cache):
    """Values agree with pyo.value, slopes with its differences, and curvatures with the slopes'."""
    rows = active_components(m)
    translation = Translation(m, cache, cache.read(rows, []), [])
    numbers, nlp = translation.numbers(False), translation.program.nlp
    bodies = [m.f.expr, *(row.body for row in rows.constraints)]
    variables, x, p = translation.parsed.variables, numbers.x0, numbers.p

    def values(at):
        for variable, value in zip(variables, at, strict=True):
            variable.value = float(value)
        return np.array([pyo.value(body) for body in bodies], dtype=float)

    def slopes(at):
        return np.vstack([nlp.gradient(at, p)[1].full().T, nlp.jacobian(at, p)[1].full()])

    rng = np.random.default_rng(0)
    direction, weights = rng.normal(size=len(x)), rng.normal(size=len(bodies))
    step = 1e-6 * direction
    difference = (values(x + step) - values(x - step)) / 2e-6
    assert nlp.rows(x, p) == pytest.approx(values(x), rel=1e-11, abs=1e-11)
    assert list(map(Evaluator(), bodies)) == pytest.approx(values(x), rel=1e-11, abs=1e-11)
    assert Evaluator().each(bodies) == pytest.approx(values(x), rel=1e-11, abs=1e-11)
    assert slopes(x) @ direction == pytest.approx(difference, rel=1e-5, abs=1e-6)
    upper = nlp.hessian(x, p, weights[0], weights[1:]).full()
    change = weights @ (slopes(x + step) - slopes(x - step)) / 2e-6
    assert (upper + np.triu(upper, 1).T) @ direction == pytest.approx(change, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(16))
def test_random_expressions(seed, monkeypatch):
    constants = {kind: name for kind, name in tape._kinds.items() if name == "constant"}
    monkeypatch.setattr(tape, "_kinds", constants)  # each seed meets the classes in its own order
    rng, m, made = random.Random(seed), blank_model(seed, 4), []
    leaves = [*m.x.values(), *m.x.values(), *m.p.values()]
    m.f = pyo.Objective(expr=m.x[0] + random_expression(rng, m, leaves, 4, made))
    for _ in range(3):
        m.c.add(m.x[1] + random_expression(rng, m, leaves, 3, made) <= 1)
    cache = ModelCache()
    assert_translated(m, cache)
    for value in (0, 1, -0.6):  # parsed once, with parts that vanish and come back
        m.p[rng.randrange(4)] = value
        assert_translated(m, cache)
    m.x[3].fix(0)
    assert_translated(m, cache)


@pytest.mark.parametrize("seed", range(3))
def test_long_sums_of_terms_that_are_almost_alike(seed):
    """Such terms are read and checked in batches. These differ in sharing, fixing and shape."""
    rng, m = random.Random(seed), blank_model(seed, 30)
    for i in range(0, 30, 7):
        m.x[i].fix()
        m.p[i] = 0
    terms = []
    for _ in range(120):
        leaves = [m.x[rng.randrange(30)] for _ in range(3)] + [m.p[rng.randrange(30)]]
        shape = random.Random(10 * seed + (rng.random() < 0.15))
        inner = random_expression(shape, m, leaves, 3, [])
        terms.append(m.e.add(len(m.e), pyo.exp(rng.random() * unit(inner)) * leaves[0]))
    m.f = pyo.Objective(expr=sum(terms[:80]))
    for term in terms[60:]:
        m.c.add(m.x[1] + term <= 1)
    assert_translated(m, ModelCache())


@pytest.mark.parametrize("shuffled", [False, True])
def test_large_terms_on_the_same_variables(shuffled):
    """Their curvatures are added up first, unless the variables' order differs between terms."""
    rng, m = random.Random(0), blank_model(0, 12)

    def large(function, variables, own):
        a, b, c = variables
        return pyo.exp(sum(function(own * a + k * b / 9) * c for k in range(1, 15)) / 20)

    triples = [[m.x[i], m.x[i + 1], m.x[i + 2]] for i in range(0, 12, 3)]
    owns = [rng.uniform(0.2, 0.9) for _ in triples]
    m.f = pyo.Objective(expr=sum(large(pyo.sin, *pair) for pair in zip(triples, owns, strict=True)))
    for triple, own in zip(triples, owns, strict=True):
        order = rng.sample(triple, 3) if shuffled else triple[::-1]
        m.c.add(m.p[0] * large(pyo.cos, order, own) <= 1)
    assert_translated(m, ModelCache())


@pytest.mark.parametrize("seed", range(3))
def test_many_large_terms_are_evaluated_as_columns(seed, monkeypatch):
    """Every operation, in three chunks of which the last is not full."""
    monkeypatch.setattr(program, "_NARROWEST", 4)
    monkeypatch.setattr(program, "_WIDEST", 5)
    widths, functions_of = [], program.functions_of
    monkeypatch.setattr(program, "functions_of", lambda *a: widths.append(a[2]) or functions_of(*a))
    m, owns = blank_model(seed, 26), np.random.default_rng(seed).uniform(0.2, 0.9, 13).tolist()
    powers = [lambda a, b, n=n: (2 + unit(a)) ** n * b for n in (0, 1, 2, 7, -3, 0.5, 2.5)]
    m.n = pyo.Param(initialize=3, mutable=True)
    powers.append(lambda a, b: (unit(a) - 1) ** m.n * b)  # it has no slope in the exponent
    operations = [*BINARY, *powers, *(lambda a, b, f=f: f(a) * b for f in UNARY)]

    def large(i, draw):
        a, b = m.x[2 * i], m.x[2 * i + 1]
        leaves = [a, b, owns[i] * a + b, m.p[i] * a - b, a * b]
        return pyo.sin(sum(operation(*draw.sample(leaves, 2)) for operation in operations) / 99)

    m.f = pyo.Objective(expr=sum(large(i, random.Random(seed)) for i in range(13)))
    for i in range(13):
        m.c.add(large(i, random.Random(seed + 9)) <= 1)
    cache = ModelCache()
    assert_translated(m, cache)
    assert widths == [5]
    m.p.store_values(0)
    assert_translated(m, cache)


def scenario(block, demand, rent):
    block.demand = pyo.Var(bounds=(demand, 600), initialize=demand)
    block.rent = pyo.Param(initialize=rent, mutable=True)
    inputs = {"demand_rate": block.demand, "costs.holding": block.rent}
    block.press = EmqBlock(plant=PLANT, inputs=inputs)
    block.room = pyo.Constraint(expr=block.press.threshold <= 600)


def replace_everywhere(m, old, new, keep_names):
    for row in m.component_data_objects((pyo.Objective, pyo.Constraint), active=True):
        swap = {id(old): new}
        row.set_value(replace_expressions(row.expr, swap, remove_named_expressions=not keep_names))


def replace_demand(m, rng):
    m.other = pyo.Var(bounds=(rng.uniform(150, 400), 500), initialize=400)
    replace_everywhere(m, m.a.demand, m.other, keep_names=True)


def replace_demand_by_a_param(m, rng):
    m.known = pyo.Param(initialize=rng.uniform(150, 400), mutable=True)
    replace_everywhere(m, m.b.demand, m.known, keep_names=True)


def replace_rent_and_drop_names(m, rng):
    replace_everywhere(m, m.a.rent, rng.uniform(0.3, 1), keep_names=False)


def replace_threshold(m, rng):
    m.lots = pyo.Var(bounds=(1, 5), initialize=3)
    replace_everywhere(m, m.b.press.threshold, rng.uniform(90, 110) * m.lots, keep_names=True)


def fix_rate(m, rng):
    m.a.press.rate.fix(rng.uniform(600, 900))


def fix_demand(m, rng):
    m.b.demand.fix(rng.uniform(350, 400))


def deactivate_room(m, rng):
    m.a.room.deactivate()


def deactivate_floor(m, rng):
    m.b.press.limits["min_rate"].deactivate()
    m.b.press.rate.setlb(rng.uniform(450, 500))


CHANGES = [
    replace_demand,
    replace_demand_by_a_param,
    replace_rent_and_drop_names,
    replace_threshold,
    fix_rate,
    fix_demand,
    deactivate_room,
    deactivate_floor,
]


@pytest.mark.parametrize("seed", range(16))
def test_plans_that_tools_have_changed_agree_with_pounce(seed):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.a = pyo.Block()
    scenario(m.a, rng.uniform(200, 300), rng.uniform(0.3, 1))
    shared = rng.sample([m.a.press.rate, m.a.press.threshold, m.a.demand], seed % 3)
    m.b = m.a.clone(memo={id(variable): variable for variable in shared})
    m.b.rent = rng.uniform(0.3, 1)
    m.b.demand.setlb(rng.uniform(250, 350))
    m.cost = pyo.Objective(expr=m.a.press.cost_rate + m.b.press.cost_rate)
    solver = pyo.SolverFactory("stlemq.ipopt")
    if seed % 2:  # so that there is a cache to go out of date
        solver.solve(m, load_solutions=False)
    changes = [CHANGES[seed % 8], *rng.sample(CHANGES[4:], 1)]
    for change in changes:
        change(m, rng)
    if seed % 5 == 4:
        m = pyo.TransformationFactory("core.scale_model").create_using(m, rename=False)

    results = solver.solve(m)
    pyo.assert_optimal_termination(results)
    twin = m.clone()  # the cost has several valleys, so pounce starts on a slope of ours
    for variable in twin.component_data_objects(pyo.Var):
        if not variable.fixed:
            variable.set_value(variable.value * rng.uniform(1, 1.01), skip_validation=True)
    near = {"mu_init": 1e-4, "bound_push": 1e-6, "bound_frac": 1e-6}
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(twin, options=near))
    assert results.problem.upper_bound == pytest.approx(pyo.value(m.cost), rel=1e-12)
    assert results.problem.upper_bound == pytest.approx(pyo.value(twin.cost), rel=1e-6)
    if replace_rent_and_drop_names not in changes:  # else the blocks are no longer what was solved
        figures = [block.press.evaluation() for block in (m.a, m.b)]
        assert sum(at.cost_rate for at in figures) == pytest.approx(pyo.value(m.cost), rel=1e-12)
        for block, at in zip((m.a, m.b), figures, strict=True):
            inputs = {path: pyo.value(link) for path, link in block.press.inputs.items()}
            expected = emq.evaluate(PLANT.replace(inputs), at.rate, at.threshold)
            assert at.cost_rate == pytest.approx(expected.cost_rate, rel=1e-9)
