"""The way in to the parametric fits."""

from volstream.calibration.options import check_names, count, number
from volstream.calibration.parametric.carr_pelts import fit_carr_pelts
from volstream.calibration.parametric.charts import Chart, SABRChart, SVIChart
from volstream.calibration.parametric.sigmoid import SigmoidChart
from volstream.calibration.parametric.smile_quotes import SmileQuotes
from volstream.calibration.parametric.smiles import fit_smiles
from volstream.calibration.parametric.ssvi import fit_ssvi
from volstream.calibration.problem import Options, Prior, Solution, Targets
from volstream.calibration.quote_loss import require_quotes

_STRIKES = 48
_FEWEST_QUOTES = 3  # a level, a skew and a bend


def calibrate(model: str, targets: Targets, prior: Prior | None, options: Options) -> Solution:
    check_names(model, options, ("strikes", "beta") if model == "sabr" else ("strikes",))
    require_quotes(model, targets, _FEWEST_QUOTES)
    quotes = SmileQuotes.of(targets, count(options, "strikes", _STRIKES, 16, 2000))
    if model == "ssvi":
        return fit_ssvi(quotes, prior)
    if model == "carr-pelts":
        return fit_carr_pelts(quotes, prior)
    charts: dict[str, Chart] = {
        "svi": SVIChart(),
        "sigmoid": SigmoidChart(),
        "sabr": SABRChart(number(options, "beta", 1.0, 0.0, 1.0)),
    }
    return fit_smiles(model, charts[model], quotes, prior)
