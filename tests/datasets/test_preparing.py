import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from hulacli.config.loading import load_config
from hulacli.data.tables import grouping
from hulacli.datasets.preparing import prepare
from hulacli.samplers.registry import check_keys
from tests.support import ROOT, hula

BRANDS = ["Alpha", "De Beta", "Gamma/Plus"]
PRICES = [f"price_{brand}" for brand in BRANDS]
OUNCES = np.array([8, 16, 48])
LEVELS = [["store", "week"], ["store"], ["geography", "week"], ["week"], []]
PRODUCTS = pd.DataFrame(
    [
        (3 * b + s, "pasta", brand, size)
        for b, brand in enumerate(BRANDS)
        for s, size in enumerate(["8OZ", "1 LB", "3 LB"])
    ]
    + [(20, "syrups", "Alpha", "GAL"), (21, "pasta", "Private Label", "1 LB"), (22, "pasta", "Alpha", "KH# 12")]
    + [(23, "pasta", "Rare", "1 LB"), (24, "pasta", None, "1 LB")],
    columns=["upc", "commodity", "brand", "product_size"],
)


def made_up(stores, effect=0.0, seed=0):
    """Transactions with every trap: local favourites, loyal households with a usual pack, and cheap large packs."""
    random = np.random.default_rng(seed)
    homes = np.repeat(np.arange(stores), random.integers(1, 12, stores))
    household = random.integers(len(homes), size=5 * len(homes))
    store, week, rows = homes[household], random.integers(3, size=len(household)), np.arange(len(household))
    shelf = random.normal(0, 0.2, (stores, 3, 3))[store, week]
    taste = random.normal(size=(stores, 3))[store] + random.normal(size=(len(homes), 3))[household]
    brand = (taste + effect * shelf + random.normal(size=taste.shape)).argmax(axis=1)
    pack, units = random.integers(3, size=len(homes))[household], random.integers(1, 4, len(rows))
    spend = units * OUNCES[pack] ** 0.5 * np.exp(shelf[rows, brand]) / 3
    columns = {"upc": 3 * brand + pack, "dollar_sales": spend.round(2), "units": units, "geography": store % 2}
    return pd.DataFrame(columns | {"week": week, "household": household, "store": store, "coupon": 0})


def study(folder, transactions, products=PRODUCTS):
    """The Carbo-Loading configs, as shipped, with made-up files where they look for the real ones."""
    shutil.copytree(ROOT / "configs/carbo-loading", folder / "configs/carbo-loading", dirs_exist_ok=True)
    (folder / "data/carbo-loading").mkdir(parents=True, exist_ok=True)
    transactions.to_csv(folder / "data/carbo-loading/dh_transactions.csv", index=False)
    products.to_csv(folder / "data/carbo-loading/dh_product_lookup.csv", index=False)
    return folder / "configs/carbo-loading/prepare.yaml"


def prepared(folder, transactions, *overrides):
    settings = ["brands=3", f"prices={LEVELS}", "fewest_purchases=1", *overrides]
    report = prepare(study(folder, transactions), overrides=settings, overwrite=True)
    return pd.read_parquet(report["output"]).set_index("row").sort_index(), report


def with_details(transactions):
    amount = transactions["units"] * OUNCES[transactions["upc"] % 3]
    return transactions.assign(
        brand=transactions["upc"] // 3, amount=amount, paid=transactions["dollar_sales"] / amount
    )


@pytest.mark.parametrize("fewest", [1, 3])
def test_prices_and_their_counts_equal_a_plain_loop(tmp_path, monkeypatch, fewest):
    monkeypatch.setattr("hulacli.data.cells.frames.BATCH_ROWS", 16)
    monkeypatch.setattr(grouping, "_BUCKET_ROWS", 40)
    log = made_up(6).astype({"store": float})
    log.loc[::9, "store"], log.loc[::10, "geography"], log.loc[7, ["store", "week"]] = np.nan, 5, (77, 9)
    table, report = prepared(tmp_path, log, f"fewest_purchases={fewest}")
    details, counts = with_details(log).to_dict("records"), np.zeros((len(LEVELS), 2), int)
    for row, own in enumerate(details):
        assert table.loc[row + 1, "brand"] == BRANDS[own["brand"]]
        for brand in range(3):
            others = [each for each in details if each["household"] != own["household"] and each["brand"] == brand]
            paid = [[each["paid"] for each in others if all(each[c] == own[c] for c in level)] for level in LEVELS]
            level = next(level for level in range(len(LEVELS)) if len(paid[level]) >= fewest or not LEVELS[level])
            counts[level, int(brand != own["brand"])] += 1
            assert table.loc[row + 1, PRICES[brand]] == pytest.approx(np.exp(np.log(paid[level]).mean()))
    assert [[entry["bought"], entry["not_bought"]] for entry in report["prices"]] == counts.tolist()
    assert counts.sum(axis=1).all()
    assert table["week"].tolist() == log["week"].tolist()


def test_nothing_that_a_household_buys_moves_its_prices(tmp_path):
    log = made_up(10)
    before, _ = prepared(tmp_path, log)
    own = (log["household"] == log["household"].mode()[0]).to_numpy()
    log.loc[own, "upc"] = (log.loc[own, "upc"] + 4) % 9
    log.loc[own, "dollar_sales"] *= 5
    after, _ = prepared(tmp_path, log)
    assert (before["brand"] != after["brand"])[own].all()
    np.testing.assert_allclose(after[PRICES][own], before[PRICES][own], rtol=1e-10)
    assert not np.allclose(after[PRICES][~own], before[PRICES][~own])


def premium(log, prices):
    """How much dearer the bought brand looks than the average brand, in standard errors clustered by store."""
    logs = np.log(np.asarray(prices))
    gap = pd.Series(logs[np.arange(len(log)), log["upc"] // 3] - logs.mean(axis=1))
    return gap.sum() / np.sqrt(((gap - gap.mean()).groupby(log["store"]).sum() ** 2).sum())


def test_a_price_effect_shows_only_where_there_is_one(tmp_path):
    log = made_up(1500)
    assert abs(premium(log, prepared(tmp_path, log)[0][PRICES])) < 3

    # The usual recipe fails this test: the price paid for the bought brand, and spend over ounces for the others.
    details = with_details(log)
    totals = details.groupby(["store", "brand"])[["dollar_sales", "amount"]].sum()
    usual = (totals["dollar_sales"] / totals["amount"]).unstack()
    usual = usual.fillna(details["dollar_sales"].sum() / details["amount"].sum()).loc[log["store"]].to_numpy(copy=True)
    usual[np.arange(len(log)), details["brand"]] = details["paid"]
    assert premium(log, usual) > 6

    log = made_up(1500, effect=-3)
    assert premium(log, prepared(tmp_path, log)[0][PRICES]) < -6


def test_every_row_is_accounted_for(tmp_path):
    log = made_up(10)
    changes = [{"upc": upc} for upc in (99, 20, 21, 22, 23, 24)]
    changes += [{"coupon": 1}, {"dollar_sales": -1.5}, {"units": 0}, {"household": np.nan}]
    odd = pd.DataFrame([log.iloc[0].to_dict() | change for change in changes])
    config, where = study(tmp_path, pd.concat([log, odd])), "products.where=commodity == 'pasta' and upc != 21"
    result = hula("prepare", config, "--set", "brands=3", "--set", where, "--json")
    report = json.loads(result.stdout)
    assert report["dropped"] == {
        "not in the product table": 1,
        "products.where": 2,
        "no brand": 1,
        "purchases.where": 1,
        "spend or quantity not above 0": 2,
        "no shopper": 1,
        "another brand": 1,
        "a brand has no price": 0,
    }
    assert (report["rows"], report["cases"], report["unread_sizes"]) == (len(log) + 10, len(log) + 1, {"KH# 12": 1})

    table, report = prepared(tmp_path, log, "prices=[[store, week]]")
    assert 0 < len(table) == len(log) - report["dropped"]["a brand has no price"] < len(log)
    assert table[PRICES].notna().all(axis=None)


def test_ids_match_however_they_are_spelt(tmp_path):
    log = made_up(5)
    assert prepared(tmp_path, log.assign(upc=log["upc"].map("{:05}".format)))[0].equals(prepared(tmp_path, log)[0])


def test_a_european_log_and_a_brand_in_two_spellings(tmp_path):
    log = made_up(5)
    expected = prepared(tmp_path, log)[0]
    products = PRODUCTS.assign(brand=PRODUCTS["brand"].mask(PRODUCTS["upc"] == 1, "ALPHA"))
    config = study(tmp_path, log, products)
    log.to_csv(tmp_path / "data/carbo-loading/dh_transactions.csv", sep=";", decimal=",", index=False)
    report = prepare(
        config, overrides=["purchases.decimal=','", f"prices={LEVELS}", "fewest_purchases=1"], overwrite=True
    )
    assert pd.read_parquet(report["output"]).set_index("row").sort_index().equals(expected)


def test_standard_output_holds_only_the_table(tmp_path):
    log = made_up(5)
    result = hula("prepare", study(tmp_path, log), "-o", "-", "--set", "brands=[De Beta, Alpha]")
    lines = result.stdout.splitlines()
    assert lines[0] == "row,brand,price_De Beta,price_Alpha,household,store,week"
    assert len(lines) - 1 == (log["upc"] < 6).sum()
    assert "the same store and week" in result.stderr


@pytest.mark.parametrize("method", ["hula", "hula-20", "mcmc", "vb"])
def test_the_papers_configs_read_the_prepared_table(tmp_path, method):
    prepared(tmp_path, made_up(20))
    config = tmp_path / f"configs/carbo-loading/{method}.yaml"
    check_keys(load_config(config).sampler, method)
    result = hula("fit", config, "--dry-run")
    assert result.exit_code == 0 and "Gamma/Plus" in result.stdout


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("purchases.spend=dollars_sales", "Did you mean 'dollar_sales'"),
        ("purchases.where=coupon == 7", "purchases.where: "),
        ("purchases.keep=[week, week]", "already has a column 'week'"),
        ("products.where=commodity == 'soup'", "leaves no product"),
        ("products.where=brand == 'Alpha'", "Only one brand"),
        ("products.unit=", "set products.unit"),
        ("products.unit=count", "check products.size and products.unit"),
        ("brands=[Alpha, Gama/Plus]", "Did you mean 'Gamma/Plus'"),
        ("prices=[store, week]", "list of lists"),
        ("prices=[[], [store]]", "never be used"),
        ("output=data/carbo-loading/dh_transactions.csv", "also the input"),
    ],
)
def test_mistakes_are_named(tmp_path, monkeypatch, setting, message):
    monkeypatch.chdir(tmp_path)
    result = hula("prepare", study(tmp_path, made_up(5)), "--set", setting, "--overwrite")
    assert result.exit_code == 2 and message in result.stderr
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["carbo-loading"]


def test_a_product_may_be_repeated_only_exactly(tmp_path):
    log = made_up(5)
    assert prepare(study(tmp_path, log, pd.concat([PRODUCTS, PRODUCTS])))["cases"] == len(log)
    result = hula("prepare", study(tmp_path, log, pd.concat([PRODUCTS, PRODUCTS[:1].assign(brand="Rare")])), "-o", "-")
    assert result.exit_code == 2 and "the product 0 is listed more than once" in result.stderr


def test_the_shopper_is_kept_unasked(tmp_path):
    transactions = made_up(30)
    study(tmp_path, transactions)
    result = hula(
        "prepare", tmp_path / "configs/carbo-loading/prepare.yaml", "-o", "-", "--set", "purchases.keep=[week]"
    )
    table = pd.read_csv(io.StringIO(result.stdout))
    assert table["household"].tolist() == transactions["household"][table["row"] - 1].tolist()
    assert table.groupby("household")["row"].is_monotonic_increasing.all()  # which `holdout: last` relies on
