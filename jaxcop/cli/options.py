"""The commands' options. They carry the Python names, and one that is not given is left out."""

import argparse
from typing import Any, NoReturn

from jaxcop import __version__
from jaxcop.cli import values
from jaxcop.errors import InputError

_EYES = "eyes.csv --time futime --event status --pair id --member trt --members 1,0"
_D1 = "shape_1=2,rate_1=1,shape_2=3,rate_2=1,dependence=0.5"
_TERMINAL = "1 or 2: the member whose event ends the other's follow-up; or both, for competing risks"
_LIST: dict[str, Any] = {"type": values.items, "action": "extend"}
_NUMBERS: dict[str, Any] = {"type": values.numbers, "action": "extend"}
_FLAG: dict[str, Any] = {"action": "store_true"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxcop",
        description="Copula models of paired, censored lifetimes.",
        epilog=f"example:\n  jaxcop fit {_EYES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"jaxcop {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, example, groups in (
        (
            "fit",
            "fit a model to a file",
            f"{_EYES} --copula clayton --report eyes.html",
            (_fit, _data, _model, _sampling),
        ),
        (
            "compare",
            "rank several models of a file",
            f"{_EYES} --copula amh,clayton,frank --method mle",
            (_compare, _data, _model, _sampling),
        ),
        (
            "test",
            "test a model against a larger one by their likelihood ratio",
            f"{_EYES} --copula clayton --null dependence=0",
            (_test, _data, _model),
        ),
        (
            "simulate",
            "simulate a data set",
            f"--truth {_D1} --n 100 --censoring 0.2 > pairs.csv",
            (_simulate, _model, _generation),
        ),
        (
            "study",
            "run a Monte Carlo study",
            f"--truth {_D1} --n 25,100 --censoring 0.2 --methods auto,mle",
            (_study, _model, _generation, _sampling),
        ),
        (
            "sample-size",
            "find by simulation the size that gives a test its power",
            "--copula clayton --shared shape,rate --formula rate=trt --covariate 'trt=(1, 0)' --censoring 0.4 \\\n"
            "    --truth 'shape=1,rate[Intercept]=0,rate[trt]=-0.4,kendall_tau=0.3' --null 'rate[trt]=0'",
            (_sample_size, _model, _generation, _sampling),
        ),
        (
            "predict",
            "predict from a saved fit, compare covariate values, or test a hypothesis",
            "saved_fit --times 1826 --at rx=Lev+5FU --versus rx=Obs --average",
            (_predict,),
        ),
        (
            "report",
            "write the report of a saved fit or study, or one of a fit's tables and figures",
            "saved_fit --out report.html\n  jaxcop report saved_fit --table logrank --by rx --plot arms.png",
            (_report,),
        ),
        (
            "bench",
            "time and profile methods",
            "--methods auto,rwm --n 100,1000 --plot bench.png",
            (_bench, _model, _generation, _sampling),
        ),
    ):
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            epilog=f"example:\n  jaxcop {name} {example}",
            usage=f"jaxcop {name} {_OPERANDS.get(name, '')}[options]",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
            prog=f"jaxcop {name}",
        )
        for add_options in groups:
            add_options(command)
        formats = ("table", "csv", "json", "markdown", "latex")
        command.add_argument("--format", choices=formats, help="of the table on standard output")
        command.add_argument("--no-cache", **_FLAG, help="do not keep compiled programs on disk")
    return top


_OPERANDS = {
    "fit": "FILE ",
    "test": "FILE | SMALLER LARGER ",
    "compare": "FILE | SAVED... ",
    "study": "[TOML | NAME] ",
    "predict": "SAVED ",
    "report": "SAVED ",
}


def _assignments(group: argparse._ActionsContainer, *flags: str, example: str) -> None:
    group.add_argument(*flags, type=str, action="append", metavar="NAME=VALUE", help=f"as in {example}; repeatable")


def _estimation(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--sampler", "--method", help="auto (default), qmc, hmc, nuts, imh, rwm, slice, grid_slice or mle"
    )
    command.add_argument("--two-step", **_FLAG, help="estimate the margins, then the copula")
    command.add_argument("--chains", type=int, help="default 4")
    _assignments(command, "--start", example="dependence=-5, tried beside the usual starts; or --spell-start's column")


def _fit(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", help="delimited text, xlsx, Parquet, Arrow, Stata or SAS; - for standard input")
    _estimation(command)
    command.add_argument("--interval", help="equal_tailed or hpd; for mle link, natural or profile")
    command.add_argument("--level", type=float, help="of the intervals; default 0.95")
    command.add_argument(
        "--bootstrap", type=int, metavar="REFITS", help="for mle: errors and intervals by the bootstrap"
    )
    command.add_argument("--robust", **_FLAG, help="for mle: sandwich errors over the pairs or clusters")
    command.add_argument("--out", "--save", metavar="FOLDER", help="save the fit")
    command.add_argument("--report", metavar="HTML", help="write a report")
    _figures(command)


def _figures(command: argparse.ArgumentParser) -> None:
    command.add_argument("--by", **_LIST, metavar="COVARIATES", help="whose levels each get a curve")
    command.add_argument("--plot", metavar="FILE", help="save the survival curves, such as arms.png")
    command.add_argument("--forest", metavar="FILE", help="save a forest plot of the effects")


def _predict(command: argparse.ArgumentParser) -> None:
    command.add_argument("saved", help="a folder from 'fit --out'")
    quantities = "survival (default), hazard, cumulative_hazard, cumulative_incidence, restricted_mean, quantile, "
    command.add_argument("--quantity", help=f"{quantities}joint_survival, cure_fraction or kendall_tau")
    command.add_argument("--times", **_LIST, help="as in 12,24; for joint_survival also pairs, as in '(12, 24)'")
    command.add_argument("--p", **_NUMBERS, help="the probabilities of quantiles; default 0.5")
    command.add_argument("--member", type=values.number_or_text, help="1, 2, first or last; default both members")
    command.add_argument("--level", type=float, help="of the intervals; default 0.95")
    group = command.add_argument_group("covariates")
    examples = "age=60, rx=Obs,Lev for two rows, 'trt=(1, 0)' by member, or the path 'trt={0: 0, 12: 1}'"
    _assignments(group, "--covariates", "--at", example=examples)
    group.add_argument("--rows", metavar="FILE", help="a table with a row of covariates for each prediction")
    group.add_argument("--average", **_FLAG, help="over the rows, and over the data's values of other covariates")
    group = command.add_argument_group("conditions")
    group.add_argument("--alive-at", metavar="TIME", help="survived so far; or two, by member")
    group.add_argument("--failed-at", type=float, metavar="TIME", help="when the other member failed")
    group.add_argument("--survived-to", type=float, metavar="TIME", help="a time that the other member outlived")
    group.add_argument("--cluster", metavar="LABEL", help="predict for a new member of this cluster")
    group = command.add_argument_group("comparisons")
    _assignments(group, "--versus", example="rx=Obs, to subtract the prediction there from that at --at")
    group.add_argument("--ratio", **_FLAG, help="divide, instead of subtracting")
    group.add_argument(
        "--hypothesis", action="append", metavar="TEXT", help="as in 'rate_1[age] - rate_2[age]'; repeatable"
    )


def _compare(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", nargs="+", help="a data file, fitted with each --copula and --margins; or saved fits")
    _estimation(command)
    command.add_argument("--criterion", help="to rank by, such as evidence; default loo, or aic for mle")


def _test(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", nargs="+", help="a data file, fitted with and without --null; or two saved fits")
    _assignments(command, "--null", example="dependence=0, which the smaller model fixes")


def _sample_size(command: argparse.ArgumentParser) -> None:
    _assignments(command, "--null", example="'rate[trt]=0'")
    command.add_argument("--power", type=float, help="default 0.8")
    command.add_argument("--level", type=float, help="one less the test's size; default 0.95")
    command.add_argument("--method", "--sampler", dest="sampler", help="default mle")
    command.add_argument("--replicates", type=int, help="for each size; default 1500")
    command.add_argument("--plot", metavar="FILE", help="save the power curve, such as power.png")


def _simulate(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=int, help="default 0")
    command.add_argument("--out", metavar="FILE", help="write here, in the format that its extension names")


def _study(command: argparse.ArgumentParser) -> None:
    names = "amh-weibull, weibull, fgm-modified-weibull or fgm-cure"
    command.add_argument("study", nargs="?", help=f"a TOML file, or a paper's study: {names}. Options override it")
    command.add_argument("--quick", **_FLAG, help="a small version of that study")
    command.add_argument("--methods", **_LIST, help="as in auto,mle,'rwm(sd=0.5)'; default auto")
    command.add_argument("--replicates", type=int, help="default 200")
    command.add_argument("--fit", **_LIST, metavar="COPULAS", help="fit these copulas, whatever the true one")
    command.add_argument("--criteria", help="evidence, to record it beside the other criteria of model choice")
    command.add_argument("--chains", type=int, help="for each replicate; default 1")
    command.add_argument("--estimate", help="the posterior's mean (default) or median")
    command.add_argument("--interval", help="equal_tailed (default) or hpd")
    command.add_argument("--level", type=float, help="of the intervals; default 0.95")
    command.add_argument("--out", metavar="FOLDER", help="keep finished batches here, and resume from them")
    command.add_argument("--scheduler", metavar="ADDRESS", help="run on a Dask cluster")
    command.add_argument("--progress", action=argparse.BooleanOptionalAction, help="on by default")
    _assignments(command, "--null", example="'rate[trt]=0', for the table of power")
    command.add_argument(
        "--table", choices=("overall", "summary", "replicates", "runs", "selection", "power"), help="to print"
    )
    command.add_argument("--report", metavar="HTML", help="write a report")


def _report(command: argparse.ArgumentParser) -> None:
    command.add_argument("saved", help="a folder from 'fit --out' or 'study --out'")
    command.add_argument("--out", "--report", "-o", metavar="HTML", help="default: the folder's name with .html")
    command.add_argument("--title", help="the page's heading")
    command.add_argument(
        "--table", choices=("summary", "effects", "hazards", "curves", "logrank"), help="print this table of a fit"
    )
    _figures(command)
    command.add_argument("--strata", **_LIST, metavar="COVARIATES", help="of the log-rank test")
    command.add_argument("--start", type=float, metavar="TIME", help="curves of those who survive to this time")
    command.add_argument("--level", type=float, help="of a table's or a figure's intervals; default 0.95")


def _bench(command: argparse.ArgumentParser) -> None:
    command.add_argument("--methods", **_LIST, help="default auto,nuts,rwm; for the suite auto,nuts")
    command.add_argument("--suite", **_FLAG, help="race them over fixed posteriors with known answers")
    command.add_argument("--targets", **_LIST, metavar="NAMES", help="some of the suite's, as in banana,funnel")
    command.add_argument("--batch", **_NUMBERS, help="replicates in a call; default as in a study")
    command.add_argument("--chains", type=int, help="for each replicate; default 1, or 4 for the suite")
    command.add_argument("--reference", action=argparse.BooleanOptionalAction, help="judge errors; on by default")
    command.add_argument("--layout", help="grouped or wide; default that of the device")
    command.add_argument("--plot", metavar="FILE", help="save a plot, such as bench.png")
    command.add_argument("--profile", metavar="DIR", help="save traces that ui.perfetto.dev opens")


def _data(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group(
        "columns", "By name, or by number from 1. Two, as in --time t1,t2, mean a row a pair."
    )
    for name, meaning in (
        ("time", "the times"),
        ("event", "flags set where the event was seen"),
        ("censored", "or flags set where it was not; 'none' for a member without any"),
        ("lower", "or the lower ends of intervals"),
        ("upper", "and their upper ends"),
        ("entry", "the times of delayed entry"),
    ):
        group.add_argument(f"--{name}", type=values.columns, metavar="COLUMNS", help=meaning)
    group.add_argument("--pair", metavar="COLUMN", help="labels of the pairs, in a file with a row a member")
    group.add_argument("--member", metavar="COLUMN", help="labels of the members")
    group.add_argument("--members", type=values.items, metavar="A,B", help="those of members 1 and 2; default sorted")
    group.add_argument("--cluster", metavar="COLUMN", help="labels of clusters of any size, with a row a lifetime")
    group.add_argument(
        "--spell-start", "--tstart", type=values.columns, metavar="COLUMNS", help="with a row a spell, when each begins"
    )
    group.add_argument("--subject", metavar="COLUMN", help="labels of the subjects whose spells the rows are")
    group.add_argument("--weights", metavar="COLUMN", help="how many times each pair or cluster counts")
    group.add_argument("--terminal", type=values.number_or_text, metavar="MEMBER", help=_TERMINAL)
    group.add_argument("--cause", metavar="COLUMN", help="in place of --event: which of two competing risks happened")
    group.add_argument("--causes", type=values.groups, metavar="A,B", help="those of members 1 and 2, as in 1+3,2")
    group.add_argument("--censored-value", type=values.items, metavar="VALUES", help="causes that mean censored")
    group.add_argument("--uncensored", **_FLAG, help="there are no flags, as every time is an event")
    group = command.add_argument_group("rows")
    group.add_argument(
        "--where", action="append", metavar="COLUMN=VALUE", help="keep these rows; repeat a column for several values"
    )
    group.add_argument(
        "--complete",
        nargs="?",
        const=[],
        type=values.items,
        metavar="COLUMNS",
        help="leave out those who lack one of these covariates; default those of the formulas",
    )
    group = command.add_argument_group("when a file is ambiguous")
    group.add_argument("--event-value", type=values.items, metavar="VALUES", help="what a set flag looks like")
    group.add_argument("--decimal", metavar="MARK", help="'.' or ','")
    group.add_argument("--delimiter", help="a character, 'tab' or 'whitespace'")
    group.add_argument("--encoding", help="such as cp1250")
    group.add_argument("--sheet", help="a workbook's sheet, by name or number")
    group.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether there is a header row")


def _model(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("model")
    copulas = "amh (default), fgm, clayton, frank, gumbel, positive_stable, joe, gaussian, bb1, plackett, "
    copulas += "independence, rotated_NAME"
    group.add_argument("--copula", "--copulas", help=f"{copulas}, or none for one lifetime")
    margins = "weibull (default), modified_weibull, exponential, rayleigh, lognormal, loglogistic, gompertz, "
    margins += "gamma, generalised_gamma, 'piecewise(cuts=[1, 5])', 'piecewise(pieces=20)', spline or cox"
    group.add_argument("--margins", type=values.items, help=f"{margins}; two for a pair")
    group.add_argument("--cure", help="promotion or mixture")
    group.add_argument("--shared", **_LIST, metavar="NAMES", help="parameters common to both members, or all")
    group.add_argument("--clustered", **_FLAG, help="for clusters; --cluster and --cluster-size imply it")
    _assignments(group, "--fixed", example="shape=1")
    _assignments(group, "--priors", "--prior", example="'shape=gamma(0.01, 0.01)'")
    _assignments(group, "--formulas", "--formula", example="'rate=age + sex'")


def _generation(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("simulation")
    group.add_argument("--truth", action="append", help="[LABEL:]name=value,...; or D1 to D4 of the AMH-Weibull paper")
    group.add_argument("--n", **_NUMBERS, help="pairs in a data set")
    group.add_argument("--censoring", **_NUMBERS, help="a share, or as in 'exponential(0.3)' or 'type1(time=10)'")
    _assignments(group, "--covariates", "--covariate", example="'x=bernoulli(0.5)'")
    group.add_argument("--terminal", type=values.number_or_text, metavar="MEMBER", help=_TERMINAL)
    group.add_argument("--cluster-size", **_NUMBERS, help="a size, or several to draw from")
    group.add_argument("--entry", help="the distribution of entry times, as in 'uniform(0, 1)'")


def _sampling(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("sampling", "A setting applies to each method that has it.")
    for name, meaning in (
        ("iterations", "of imh, rwm, slice and grid_slice; default 55000"),
        ("burn-in", "default 5000"),
        ("thin", "default 10"),
        ("ess", "of auto; default 1000"),
        ("draws", "of nuts and hmc; default 1000"),
        ("warmup", "default 500, or 300 for hmc"),
        ("seed", "default 0"),
    ):
        group.add_argument(f"--{name}", type=int, help=meaning)
    group.add_argument("--sd", type=float, help="of rwm's steps; default 1")
    group.add_argument("--precision", help="auto (default), float32 or float64")
    group.add_argument("--device", help="cpu, gpu or gpu:N")
