"""The estimators under a strategy as plain sums over rows, with the g-formula as a recursion.

It shares no code with the package. Everything is a function of the subjects' weights, so nudging
one gives that subject's exact influence.
"""

import numpy as np
import polars as pl
from scipy.special import expit

from examples.replications import switching_design as design

LAST = design.PERIODS - 1


class Recursion:
    def __init__(self, subjects, visits, models, first=False, arm=None, doubt=None):
        """`models` maps "art", "sick", "event" and "leaving" to their columns.

        `doubt` is a reason and a delta for relapse, by which aipcw is then shifted.
        """
        rows = visits.join(subjects, on="id").sort("id", "day")
        rows = rows.filter(pl.col("day") <= pl.col("switch").fill_nan(99)).with_columns(
            last=pl.col("art").shift(fill_value=0).over("id"),
            was=pl.col("sick").shift(fill_value=0).over("id"),
            ever=pl.col("sick").cum_max().over("id"),
            switches=(pl.col("day") == pl.col("switch")) & pl.col("switch").is_not_nan(),
            ends=pl.col("day") + 1 == pl.col("time"),
        )
        self.everyone = {name: rows.filter(day=0)[name].to_numpy() for name in rows.columns}
        rows = rows if arm is None else rows.filter(arm=arm)
        self.r = {name: rows[name].to_numpy() for name in rows.columns}
        self.doubt = doubt
        self.models, self.first, self.arm, self.starts = models, first, arm, {}

    def _fit(self, name, columns, y, weight, rows=None):
        rows = rows or self.r
        x = np.column_stack([np.ones(len(y)), *(rows[c] for c in columns)])
        beta = self.starts.get(name, np.zeros(x.shape[1]))
        for _ in range(2 if name in self.starts else 12):
            p = expit(x @ beta)
            beta = beta + np.linalg.solve(
                (x.T * weight * p * (1 - p)) @ x, x.T @ (weight * (y - p))
            )
        self.starts.setdefault(name, beta)
        return lambda **at: expit(
            beta[0] + sum(b * at[c] for b, c in zip(beta[1:], columns, strict=True))
        )

    def estimates(self, weight, name):
        """(ipcw, gformula, aipcw) x (relapse, death)."""
        r, terms, rule, base = self.r, self.models, design.RULES[name], self.everyone
        u, k, stays = weight[r["id"]], r["day"], ~r["switches"]
        one, two, lost = (r["ends"] & stays & (r["status"] == code) for code in (1, 2, 0))
        lost &= k < LAST
        at_risk = stays & ~(lost & self.first)
        censorable = stays & (self.first | (~one & ~two & (k < LAST)))
        relapse = self._fit("relapse", terms["event"], one, u * at_risk)
        death = self._fit("death", terms["event"], two, u * at_risk * ~one)
        sick = self._fit("sick", terms["sick"], r["sick"], u * (k > 0))
        art = self._fit("art", terms["art"], r["art"], u * stays)
        c = self._fit("lost", terms["leaving"], lost, u * censorable)(**r) * censorable
        keeps = np.ones(len(k))
        if not stays.all():
            keeps = stays / (
                1 - (k > 0) * self._fit("switch", terms["leaving"], ~stays, u * (k > 0))(**r)
            )
        w = np.ones(len(weight))
        if self.arm is not None:
            own = base["arm"] == self.arm
            w = own / self._fit("arm", ["v"], own, weight, base)(**base)

        def hazards(v, sick, art):
            p = relapse(v=v, sick=sick, art=art)
            return np.array([p, (1 - p) * death(v=v, sick=sick, art=art)])

        processes = (
            lambda v, was, last: sick(v=v, was=was, last=last),
            lambda v, sick, last: art(v=v, sick=sick, last=last),
        )
        onward = design.risks(rule, *processes, hazards)
        states, which = self._states()
        demand = np.array([np.nan if (a := rule(s[0], s[3], s[4])) is None else a for s in states])[
            which
        ]
        chance = np.where(demand == 1, art(**r), 1 - art(**r))
        big_k = keeps * np.where(np.isnan(demand), 1, (r["art"] == demand) / chance)
        big_d = ~lost / (1 - c)
        big_v = u * w[r["id"]]
        for period in range(1, LAST + 1):
            now = np.flatnonzero(k == period)
            big_v[now] = (big_v * big_k * big_d)[now - 1]
        big_w = big_v * big_k
        seen, y = big_w * (big_d if self.first else 1), np.column_stack([one, two])
        before = np.array([onward(*s[:5]) for s in states])[which]
        after = np.array([onward(*s, self.first) for s in states])[which]
        table = np.array([[onward(0, v, s, s, 0) for s in (0, 1)] for v in (0, 1)])
        baseline = table[base["v"], base["sick"]]
        hazard = np.array([np.bincount(k, seen * e) for e in y.T]) / np.bincount(k, seen)
        augmented = seen @ y + (big_v - big_w) @ before + (big_w * (1 - big_d)) @ after
        if self.doubt:
            reason, delta = self.doubt

            def raised(v, sick, art):
                p = 1 - (1 - relapse(v=v, sick=sick, art=art)) ** delta
                return np.array([p, (1 - p) * death(v=v, sick=sick, art=art)])

            other = design.risks(rule, *processes, raised)
            # The weight without the doubted reason's own factors.
            spared = np.where(lost, 1, big_d) if reason == "censored" else np.where(stays, keeps, 1)
            for period in range(1, LAST + 1):
                now = np.flatnonzero(k == period)
                spared[now] *= spared[now - 1]
            if reason == "censored":
                moved = np.array([other(*s, self.first) for s in states])[which] - after
                augmented = augmented + (big_w * lost / spared) @ moved
            else:
                moved = np.array([other(*s[:5]) for s in states])[which] - before
                augmented = augmented + (big_v * ~stays / spared) @ moved
        return np.array([
            hazard @ np.cumprod([1, *(1 - hazard.sum(axis=0))])[:-1],
            weight @ baseline / weight.sum(),
            (augmented + (weight * (1 - w)) @ baseline) / weight.sum(),
        ])  # fmt: skip

    def _states(self):
        if "states" not in self.starts:
            columns = [self.r[name] for name in ("day", "v", "sick", "ever", "last", "art")]
            states, which = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
            self.starts["states"] = states.tolist(), which.ravel()
        return self.starts["states"]

    def influence(self, weight, name, units):
        """(units, methods, events), by nudging the weights of each unit's subjects."""
        centre = self.estimates(weight, name)
        nudged = (weight * (1 + 1e-6 * (units == unit)) for unit in np.unique(units))
        return np.array([self.estimates(each, name) - centre for each in nudged]) / 1e-6
