"""The HTML report, as a file and in a browser."""

import json
import os
import re
import shutil
import subprocess
from html import escape, unescape
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_dr as bd
from bayes_dr.cli import main
from bayes_dr.core.settings import Settings
from bayes_dr.diagnostics.refit import settings_for
from bayes_dr.results import report, sections
from bayes_dr.results.text import number
from tests.diagnostics.cases import CASES, OUTCOME, TREATMENT, case
from tests.populations import FORMULA, nonresponse, trial


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_endtag(self, tag):
        self.text += " " * (tag == "td")

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """A whole report on a fit that was saved and loaded."""
    folder = tmp_path_factory.mktemp("report")
    case("awkward names").save(folder / "fit.nc")
    methods = ["ols", bd.Method("wls", label="<i>$wls^$")]
    return bd.load(folder / "fit.nc").report(folder / "report.html", methods=methods)


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Return the text of a report, whose plots are drawn but, to save time, not rendered."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **kwargs: None)

    def text(fit, **options):
        return Page(fit.report(tmp_path / "r.html", **options).read_text(encoding="utf-8")).text

    return text


@pytest.mark.slow
def test_the_page_is_whole_in_order_and_self_contained(awkward):
    fit, page = case("awkward names"), Page(awkward.read_text(encoding="utf-8"))
    order = [
        "is estimated at", "Adjusted for", "Warnings", "Table 1", "Comparison of", "Assumptions",
        "Technical details", "Plots", "run it again",
    ]  # fmt: skip
    assert sorted(order, key=page.text.index) == order
    for needed in (*fit.warnings, number(fit.estimate, fit.se), "random_seed=1", "pymc", "Normal("):
        assert needed in page.text
    assert all(name in page.text for name in (TREATMENT, OUTCOME, "<i>$wls^$"))
    assert not page.tags & {"script", "link", "iframe", "i", "b"}
    assert len(page.sources) > 10
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in page.sources)
    assert not plt.get_fignums()


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"awkward names"}))
def test_every_fit_has_a_report(name, written):
    fit = case(name)
    text = written(fit, methods=["ols"])
    shown = re.search(r"is estimated at (-?[\d,.]*\d)", text)[1].replace(",", "")
    assert abs(float(shown) - fit.estimate) <= np.nan_to_num(fit.se / 5) + 1e-5
    assert not re.search(r"\bnan\b", text)


def run_again(text, **names):
    exec(re.search(r"import bayes_dr as bd.*?\n\)", text, re.DOTALL)[0], names)
    return names["fit"]


def test_the_call_on_the_page_repeats_the_fit(written):
    table = trial(200).assign(a=lambda t: t.a.map({0: "<b>", 1: "it's"}), w=np.arange(1, 201))
    table.loc[:9, "y"], table.loc[10, "x1"] = -99, np.inf
    fit = bd.effect(
        table, FORMULA, treatment="a", treated="<b>", estimand="att", weights="w",
        method=bd.Method("bayes-dr", link="probit", draws=np.int64(50)), clip=(0.3, 0.7),
        na_values={"y": np.array([-99]), "x1": np.inf}, missing_covariates="drop",
        random_seed=np.random.default_rng(1),
    )  # fmt: skip
    assert run_again(written(fit, methods=[]), data=table).summary() == fit.summary()


def test_the_call_reads_the_file_as_the_command_did(written, tmp_path, monkeypatch):
    nonresponse().to_csv(tmp_path / "coded.csv", sep=":", na_rep="-99", index=False)
    flags = "--delimiter : --na-values -99 --method ols --save fit.nc --outcome"
    monkeypatch.chdir(tmp_path)
    CliRunner().invoke(main, ["mean", str(tmp_path / "coded.csv"), *flags.split(), FORMULA])
    text = written(bd.load("fit.nc"), methods=[])
    assert str(tmp_path) not in text
    assert run_again(text).estimate == bd.mean(nonresponse(), FORMULA, method="ols").estimate


def test_a_title_and_units_are_shown_as_text(written, tmp_path):
    fit = case("ato")
    text = written(fit, methods=[], title="<b>Weight</b> & $", units="<i>kg")
    assert text.count("<b>Weight</b> & $") == 2  # in the window's title too
    assert f"{number(fit.estimate, fit.se)} <i>kg (95%" in text
    assert "Could something unmeasured" in text and "missing outcomes are" not in text
    with pytest.raises(bd.InputError, match="`units` is 5"):
        fit.report(tmp_path / "r.html", units=5)


def test_quantiles_in_subgroups_are_compared_as_quantiles(written):
    table = nonresponse(400).assign(g=lambda t: t.x2 > 0, y=lambda t: np.exp(t.y / t.y.std()))
    fit, other = (bd.quantile(table, FORMULA, q=0.9, by="g", method=m) for m in ("wls", "ipw"))
    text = written(fit, methods=["ipw"])
    shown = float(re.search(r"\(ipw\) ([\d,.]+)", text)[1].replace(",", ""))
    assert shown == pytest.approx(other.estimate, abs=other.se / 5)
    assert "g=True" in text.partition("Table 1")[0]


def test_a_population_known_by_its_totals_has_no_made_up_figures(written):
    census = bd.Population(totals={"x1": 300.0, "x2": -100.0}, size=1000)
    fit = bd.mean(nonresponse(200), FORMULA, population=census, method="ipw")
    found = fit.diagnostics()
    population = found.baseline.query("group == 'population'")
    assert population["mean_before"].tolist() == pytest.approx([0.3, -0.1])
    assert population["sd_before"].isna().all() and found.balance["ks_after"].isna().all()
    assert "Totals do not show" in written(fit, methods=[])


def test_the_fit_is_not_compared_with_itself_under_another_name():
    fit = bd.mean(nonresponse(200), FORMULA, method="aipw")
    names = [method.name for method in report._usual(fit._analysis)]
    assert "wls" in names and "bc-ols" not in names


def above_the_technical_section(text):
    return text.partition("The rest is for a statistician")[0]


@pytest.fixture(scope="module")
def stata_trial(tmp_path_factory):
    """15 of 93 treated and 40 of 107 controls die. Only the treated are ever frail."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("stata") / "trial.dta"
    arm = np.repeat(["  drug", "placebo "], [93, 107])
    died = np.r_[np.arange(93) < 15, np.arange(107) < 40] * 1
    frail = (np.arange(200) % 3 == 0) & (arm == "  drug")
    columns = {"v_arm": arm, "v_died": died, "v_frail": frail * 1}
    columns |= {"v_age": rng.normal(60, 9, 200), "v_bmi": rng.normal(27, 4, 200)}
    titles = {"v_arm": "Therapy", "v_died": "Death", "v_age": "Baseline", "v_bmi": "Baseline"}
    pd.DataFrame(columns).to_stata(path, write_index=False, variable_labels=titles)
    return path


def test_a_clinician_reads_labels_events_and_a_verdict(stata_trial, written, tmp_path):
    given = {"treatment": "v_arm", "treated": "  drug", "scale": "ratio", "method": "aipw"}
    fit = bd.effect(stata_trial, "v_died ~ v_age + v_bmi", **given)
    fit.save(tmp_path / "fit.nc")
    options = {"methods": [], "benchmark": "v_age", "labels": {"v_died": "<b>Died"}}
    text = above_the_technical_section(written(bd.load(tmp_path / "fit.nc"), **options))
    assert "Therapy = drug 15/93 16.1%" in text and "Therapy = placebo 40/107 37.4%" in text
    assert f"risk ratio is estimated at {fit.estimate:.2f} (" in text
    assert "(treated: drug; control: placebo) on <b>Died" in text
    assert "Baseline (v_age)" in text and "Baseline (v_bmi)" in text  # one label for two columns
    assert not re.search("v_died|v_arm", text)
    largest = fit.diagnostics().balance["between_smd_after"].abs().max()
    assert f"well balanced on these characteristics: the largest SMD is {largest:.2f}" in text


def test_advice_to_the_programmer_is_in_the_technical_section(stata_trial, written):
    given = {"treatment": "v_arm", "treated": "  drug", "method": "bayes-linear", "draws": 50}
    fit = bd.effect(stata_trial, "v_died ~ v_age + v_frail", **given, random_seed=1)
    text = written(fit, methods=["ols", "strat-pi(classes=1000)"], labels={"v_frail": "Frailty"})
    above = above_the_technical_section(text).replace("(classes=1000)", "")
    assert "estimand='ato'" in text and all(warning in text for warning in fit.warnings)
    assert not re.search(r"\w=['\"\w]|\(\)|`", above[above.index("is estimated at") :])
    assert "poor overlap" in above and "Variable involved: Frailty" in above
    assert "still differ in Frailty" in above


def test_labels_reach_into_an_expression_and_a_subset(written):
    fit = bd.mean(nonresponse(), "I(y > 10) ~ x1", subset="x2 > 0", method="ols")
    text = written(fit, methods=[], labels={"y": "Score", "x2": "Dose"})
    assert "Mean of Score > 10 in the population, where Dose > 0" in text


def test_a_method_that_nobody_asked_for_does_not_fail_on_the_page(written, monkeypatch):
    monkeypatch.setattr(report, "COMPARED_BY_DEFAULT", ("wls", "strat-pi(classes=1000)"))
    text = written(case("ols"))
    assert "(wls)" in text and "strat-pi" not in text and "Failed" not in text


@pytest.mark.parametrize(
    ("labels", "message"),
    [({"xx1": "Age"}, "no column 'xx1'.*x1"), ({"x1": 3}, "Give text"), (["x1"], "Give a dict")],
)
def test_bad_labels_are_refused(labels, message, tmp_path):
    with pytest.raises(bd.InputError, match=message):
        case("ols").report(tmp_path / "r.html", labels=labels)


def test_labels_have_a_flag_beside_the_switch_for_value_labels(written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nonresponse().to_stata("a.dta")
    flags = "report a.dta --out r.html --method ols --methods ols --labels --label x2=Dose --labels"
    done = CliRunner().invoke(main, [*flags.split(), "y=A = b", "x1=Age", "--outcome", FORMULA])
    assert done.exit_code == 0, done.output
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "Mean of A = b" in text
    assert "Age and Dose" in text


def test_rows_appear_only_if_asked(written):
    y = f"{case('ols').diagnostics().influential['change'][0]:.4g}"
    assert y not in written(case("ols"), methods=[])
    assert y in written(case("ols"), methods=[], rows=True)


def test_the_comparison_answers_the_same_question(written):
    table, given = nonresponse(2000), {"estimand": "nonrespondents", "link": "robit", "nu": 2}
    fit, other = (bd.mean(table, FORMULA, method=method, **given) for method in ("ols", "ipw"))
    text = written(fit, methods=["naive", "ipw", "strat-pi(classes=1000)"])
    assert number(other.estimate, other.se) in text
    assert "other's interval" not in text
    assert "Failed: " in text


def test_a_frequentist_method_takes_what_it_can_of_bayesian_settings():
    prior = bd.Prior("Gamma", alpha=2, beta=0.1)
    own = Settings(family="t", link="robit", nu=prior, priors={"sigma": prior}, draws=50, level=0.9)
    sample = case("ols")._analysis.sample
    assert settings_for(bd.Method("wls"), sample, own) == Settings(link="robit", level=0.9)
    plain = settings_for(bd.Method("bayes-dr", link="logit"), sample, own)
    assert plain == Settings(family="t", draws=50, level=0.9)


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    target = tmp_path / "report.html"
    target.write_text("old")
    with pytest.raises(bd.InputError, match="bc-ols"):
        case("ols").report(target, methods=["bc-olls"])
    with pytest.raises(bd.InputError, match="HTML page"):
        case("ols").report(tmp_path / "report.pdf")
    with pytest.raises(bd.InputError, match="folder"):
        case("ols").report(tmp_path / "absent" / "report.html")
    monkeypatch.setattr(sections, "plot", lambda *args, **kwargs: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        case("ols").report(target, methods=[])
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(target.name, "old")]


def test_the_notebook_summary_has_the_answer_and_keeps_names_as_text():
    fit = case("awkward names")
    page = Page(fit._repr_html_())
    assert all(
        part in page.text for part in (TREATMENT, number(fit.estimate, fit.se), *fit.warnings)
    )
    assert not page.tags & {"script", "img"}


MEASURE = """<script>
const measure = frame => {
  const page = frame.contentDocument;
  page.querySelectorAll("details").forEach(each => each.open = true);
  return {
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    broken: [...page.images].filter(image => !image.naturalWidth).length,
    columns: new Set([...page.images].map(image => image.x)).size,
  };
};
onload = () => {
  document.body.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(measure));
};
</script>"""


@pytest.mark.slow
def test_in_chromium_wide_and_narrow(awkward, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "Chromium is not installed"
        )
    markup = escape(awkward.read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width="{w}" srcdoc="{markup}"></iframe>' for w in (1200, 360))
    harness = tmp_path / "frames.html"
    harness.write_text(f'<meta charset="utf-8">{MEASURE}{frames}', encoding="utf-8")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update", "--dump-dom",
        "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")  # without which Chromium will not start as root
    done = subprocess.run(
        [browser, *flags, harness.as_uri()], capture_output=True, timeout=180, check=True
    )
    wide, narrow = json.loads(
        unescape(re.search("<body>(.*)</body>", done.stdout.decode(), re.S)[1])
    )
    assert TREATMENT in wide["title"]
    assert [(page["overflow"], page["broken"]) for page in (wide, narrow)] == [(0, 0), (0, 0)]
    assert (wide["columns"], narrow["columns"]) == (2, 1)


def test_only_an_adjusted_method_counts_as_disagreeing(written):
    fit = bd.mean(nonresponse(4000, bend=2), FORMULA, method="ols")
    text = written(fit, methods=["naive", "bc-ols"])
    named = re.search("outside the other's interval: (.*)", text)[1]
    assert "bc-ols" in named and "naive" not in named
    assert "Other methods disagree" in text.partition("Table 1")[0]
