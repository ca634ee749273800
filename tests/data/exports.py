"""One small conjoint study, as a tidy table and as survey tools export it."""

import numpy as np
import pandas as pd

PEOPLE, TASKS, VERSIONS = 40, 4, 5
MODEL = {"intercepts": False, "covariance": "independent", "attributes": ["brand", "price"], "characteristics": []}
BY_TASK = {"brand": "brand_t{task}_{alt}", "price": "price_t{task}_{alt}"}
CASES = {"case": ["resp", "task"], "alternative": "alt", "person": "resp"}
MATCH = {"sys_CBCVersion": "Version", "task": "Task"}


def _study():
    random = np.random.default_rng(0)
    keys = [range(1, VERSIONS + 1), range(1, TASKS + 1), [1, 2, 3]]
    design = pd.MultiIndex.from_product(keys, names=["version", "task", "alt"]).to_frame(index=False)
    design = design.assign(
        brand=random.choice(["Aa", "Bb", "Cc"], len(design)), price=random.integers(2, 9, len(design))
    )
    people = pd.DataFrame({"resp": np.arange(PEOPLE) + 1, "version": np.arange(PEOPLE) % VERSIONS + 1})
    table = people.merge(design).sort_values(["resp", "task", "alt"], ignore_index=True)
    utility = (table.brand == "Bb") - 0.3 * table.price + random.normal(size=len(table))
    place = utility.groupby([table.resp, table.task]).rank(ascending=False).astype(int)
    buys = np.repeat(random.random(len(table) // 3) < 0.6, 3)
    return design, table.assign(chosen=(place == 1) * 1, place=place, buys=buys, units=random.poisson(1.2, len(table)))


_DESIGN, STUDY = _study()
DESIGN = _DESIGN.rename(columns={"version": "Version", "task": "Task", "alt": "Concept"})
TIDY = STUDY[["resp", "task", "alt", "brand", "price", "chosen"]]


def by_task(values, pattern):
    """A column for each task, from some rows of the study that have one for each case."""
    return values.unstack().rename(columns=pattern.format).reset_index(drop=True)


def in_place(place=1, column="alt"):
    return STUDY[STUDY.place == place].set_index(["resp", "task"])[column]


def answers(pattern="CBC_Random{}"):
    return by_task(in_place(), pattern).assign(resp=np.arange(PEOPLE) + 1, sys_CBCVersion=np.arange(PEOPLE) % 5 + 1)


def respondents(pattern="{name}_t{task}_{alt}"):
    cells = STUDY.set_index(["resp", "task", "alt"])[["brand", "price"]].unstack(["task", "alt"]).reset_index(drop=True)
    cells.columns = [pattern.format(name=name, task=task, alt=alt) for name, task, alt in cells.columns]
    return answers("choice_t{}").drop(columns="sys_CBCVersion").join(cells)


def qualtrics(pattern="Q{}"):
    """Each respondent has their own order of the attributes."""
    table, cells = answers(pattern).drop(columns="sys_CBCVersion"), respondents().astype(str)
    for place, odd in ((1, table.resp % 2 == 1), (2, table.resp % 2 == 0)):
        for task in range(1, TASKS + 1):
            table[f"F-{task}-{place}"] = np.where(odd, "price", "brand")
            for alt in (1, 2, 3):
                levels = cells[f"price_t{task}_{alt}"], cells[f"brand_t{task}_{alt}"]
                table[f"F-{task}-{alt}-{place}"] = np.where(odd, *levels)
    return table


def best_worst():
    return TIDY.drop(columns="chosen").assign(best=(STUDY.place == 1) * 1, worst=(STUDY.place == 3) * 1)


def dual_response():
    return TIDY.assign(would_buy=np.where(STUDY.buys, "yes", "no"))


def quantities():
    return TIDY.drop(columns="chosen").assign(units=STUDY.units)
