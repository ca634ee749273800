import shutil

import hulacli
from tests.support import QUICK, choice_config, hula, simulate_choices


def test_pages_that_are_passed_on_show_no_folder(tmp_path):
    (home := tmp_path / "Secret & client's" / ("a very long name " * 6).strip()).mkdir(parents=True)
    table = simulate_choices(80, 2)
    table.to_csv(home / "test.csv", index=False)
    (home / "train.csv").write_text(
        table.to_csv(index=False) + f"Total,{','.join(map(str, table.iloc[:, 1:].sum()))}\n"
    )
    config = choice_config(table, QUICK | {"iterations": 20})
    run = hulacli.fit(config, home / "train.csv", test=home / "test.csv", output=home / "north" / "run")
    assert "Secret" in run.diagnose().verdict and "Secret" in run.diagnose().warnings[0]
    twin = shutil.copytree(run.path, home / "south" / "run")
    assert hula("compare", run.path, twin, "-o", tmp_path / "compared.html").exit_code == 0
    report, compared = (path.read_text("utf-8") for path in (run.path / "report.html", tmp_path / "compared.html"))
    for page in (report, compared, run._repr_html_()):
        assert "config.yaml" in page
        assert not [word for word in ("Secret", "long name", tmp_path.name) if word in page]
    assert "path: train.csv" in report and "test.csv" in report and "south/run" in compared.replace("\\", "/")
