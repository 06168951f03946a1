"""Loops that run all their passes at once must do exactly what they do pass by pass."""

import random

import numpy as np
import pytest

from largepen.sif import interpreter


def random_body(rng, depth):
    def integer():
        return rng.choice("IJKAB")

    def real():
        return rng.choice(["R", "S", "T1", f"T({integer()})", f"W({integer()})"])

    cards = []
    for _ in range(rng.randint(2, 4)):
        if depth < 3 and rng.random() < (0.3 if depth else 1.0):
            step = rng.choice(["1", "1", "2", "-1"])
            ends = [rng.choice(["-2", "1", integer()]), rng.choice(["4", integer()])]
            first, last = ends[:: -1 if step == "-1" else 1]
            index = "IJK"[depth]
            cards += [f" DO|{index}|{first}||{last}", f" DI|{index}|{step}"]
            cards += [*random_body(rng, depth + 1), f" OD|{index}"]
            continue
        cards += rng.choice(
            [
                [f" I/|{rng.choice('AB')}|{integer()}||-2"],
                [f" AI|{real()}|{integer()}"],
                [f" AA|{real()}|{real()}|0.5"],
                [f" Z|X({integer()},{integer()})|COST||{real()}"],
                [f" X|Y({integer()})", f" Z|Y(I)|COST||{real()}"],
            ]
        )
    return cards


@pytest.mark.parametrize("seed", range(100))
def test_random_nests_run_alike_both_ways(read_text, monkeypatch, seed):
    cards = [f" IE|{name}||{k}" for k, name in enumerate("IJKAB")] + [" RE|R||1.0", " RE|S||2.0"]
    cards += [f" RE|{name}{k}||{k}.25" for name in "TW" for k in range(-2, 5)]
    cards += ["GROUPS", " N|COST", "VARIABLES", *random_body(random.Random(seed), 0)]
    cards += [" Z|P(I,J,K)|COST||R", " Z|Q(A,B)|COST||T1"]
    found = []
    for lanes in (1, 10**9):
        monkeypatch.setattr(interpreter, "MIN_LANES", lanes)
        p = read_text("\n".join(["NAME", *cards, "ENDATA"]))
        found.append((list(p.variable_names), p.gradient(p.x0).tolist()))
    assert found[0] == found[1]


def test_a_recurrence_sees_the_previous_pass(read_text):
    p = read_text("""
NAME
 IE|SUM||0
VARIABLES
 DO|I|1||100
 I+|SUM|SUM||I
 X|X(SUM)
 ND
ENDATA""")
    assert list(p.variable_names) == [f"X{k}" for k in np.cumsum(np.arange(1, 101))]


def test_independent_passes_are_not_run_one_by_one(read_text, monkeypatch):
    bodies = []
    run = interpreter._Machine.run
    monkeypatch.setattr(interpreter._Machine, "run", lambda *a: bodies.append(run(*a)))
    p = read_text("NAME\nVARIABLES\n DO|I|1||300\n DO|J|I||300\n X|X(I,J)\n ND\nENDATA")
    assert (p.n, p.variable_names[300], len(bodies)) == (45150, "X2,2", 1)
