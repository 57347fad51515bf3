"""The paper's definitions over plain sets, as something independent to test against."""

from scipy.optimize import linprog


class Paper:
    def __init__(self, instance):
        document = instance.to_dict()
        self.agents = list(instance.agents)
        self.a = _normalised(document["resources"], "capacity")
        self.c = _normalised(document["parties"], "demand")

    def ball(self, v, radius):
        reached = {v}
        for _ in range(radius):
            touched = [row for row in (*self.a.values(), *self.c.values()) if reached & set(row)]
            reached = reached.union(*touched)
        return reached

    def gamma(self, r):
        return max(len(self.ball(v, r + 1)) / len(self.ball(v, r)) for v in self.agents)

    def safe(self, v):
        return min(1 / (row[v] * len(row)) for row in self.a.values() if v in row)

    def beta(self, v, radius):
        balls = [[self.ball(u, radius) for u in row] for row in self.a.values() if v in row]
        return min(min(map(len, some)) / len(set().union(*some)) for some in balls)

    def party_overlap(self, k, radius):
        """m_k / M_k"""
        balls = [self.ball(v, radius) for v in self.c[k]]
        return len(set.intersection(*balls)) / max(map(len, balls))

    def loads(self, x):
        return [sum(a * (x.get(v) or 0) for v, a in row.items()) for row in self.a.values()]

    def benefits(self, x):
        return {k: sum(c * (x.get(v) or 0) for v, c in row.items()) for k, row in self.c.items()}

    def optimum(self, among=None):
        """LP (1), or LP (9) for the ball `among`. 0 if that holds no party."""
        agents = sorted(among or self.agents)
        parties = [row for row in self.c.values() if set(row) <= set(agents)]
        if not parties:
            return 0
        rows = [[row.get(v, 0) for v in agents] + [0] for row in self.a.values()]
        rows += [[-row.get(v, 0) for v in agents] + [1] for row in parties]
        limits = [1] * len(self.a) + [0] * len(parties)
        return -linprog([0] * len(agents) + [-1], rows, limits).fun


def _normalised(rows, scale):
    return {
        name: {v: value / row[scale] for v, value in row["agents"].items()}
        for name, row in rows.items()
    }
