"""An estimate as tables for a terminal."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from volstream.filtering.estimation.report import Estimate, ModelEstimate, WaitingFit, WaitingTest


def show_estimate(result: Estimate) -> None:
    console = Console(markup=False, highlight=False)
    span = f"{result.first} to {result.last}"
    console.print(f"{result.returns:,} returns, {span}, at {result.returns_per_year:.6g} a year\n")
    for table in (_models(result), _ratio_tests(result), _waiting_times(result), _term_structure(result)):
        console.print(table, end="")
        console.print()


def _table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> Table:
    table = Table(
        title=title, title_justify="left", box=box.SIMPLE_HEAD, show_edge=False, min_width=len(title)
    )
    for index, header in enumerate(headers):
        table.add_column(header, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def _models(result: Estimate) -> Table:
    rows = [row for name, model in result.models.items() for row in _parameter_rows(name, model)]
    headers = ("model", "parameter", "estimate", "standard error", "log-likelihood")
    table = _table("Maximum likelihood", headers, rows, text_columns=2)
    table.caption = f"The particle filter gives vgsa {result.particle_log_likelihood:.2f}."
    table.caption_justify = "left"
    return table


def _parameter_rows(name: str, model: ModelEstimate) -> Iterable[Sequence[str]]:
    heading, likelihood = (
        name if model.converged else f"{name} (not converged)",
        f"{model.log_likelihood:.2f}",
    )
    for parameter, value in model.parameters.items():
        error = model.standard_errors[parameter]
        yield heading, parameter, f"{value:.4g}", "-" if error is None else f"{error:.2g}", likelihood
        heading = likelihood = ""


def _ratio_tests(result: Estimate) -> Table:
    rows = [
        (
            test.null,
            test.alternative,
            f"{test.statistic:.1f}",
            str(test.degrees_of_freedom),
            f"{test.p_value:.2g}",
        )
        for test in result.likelihood_ratio_tests
    ]
    return _table("Likelihood-ratio tests", ("null", "against", "statistic", "degrees", "p"), rows, 2)


def _waiting_times(result: Estimate) -> Table | str:
    if not result.waiting_times:
        return "Waiting times: too few large moves to test.\n"
    rows = []
    for test in result.waiting_times:
        rows.append((_size(test), str(test.waits), *_waiting_cells(test.one_exponential)))
        rows.append(("", "", *_waiting_cells(test.two_exponentials)))
    headers = ("move", "waits", "mean waits", "chi-squared", "degrees", "p")
    return _table("Waiting times: one exponential, and a mix of two", headers, rows)


def _size(test: WaitingTest) -> str:
    if test.largest_move is None:
        return f"over {test.smallest_move:.2%}"
    return f"{test.smallest_move:.2%} to {test.largest_move:.2%}"


def _waiting_cells(fit: WaitingFit) -> tuple[str, ...]:
    means = ", ".join(f"{mean:.1f}" for mean in fit.mean_waits)
    return means, f"{fit.chi_squared:.1f}", str(fit.degrees_of_freedom), f"{fit.p_value:.2g}"


def _term_structure(result: Estimate) -> Table:
    horizons, rows = result.term_structure, []
    for field, style in (("vol", ".2%"), ("skewness", ".2f"), ("excess_kurtosis", ".2f")):
        for horizon in horizons:
            cells = (format(getattr(each, field), style) for each in (horizon.data, *horizon.models.values()))
            rows.append(
                (field.replace("_", " ") if horizon is horizons[0] else "", str(horizon.returns), *cells)
            )
    return _table("Term structure", ("", "returns", "data", *horizons[0].models), rows)
