"""The README's picture: the fit to eur-2005, its volatility surface and a Bermudan's vegas.

To renew it, run this with `--out docs/images`.
"""

from collections.abc import Sequence

import lmm_jax as lmm
from experiments.common import Output, parser
from lmm_jax.report import canvas
from lmm_jax.report.fit_plots import draw_fit
from lmm_jax.report.model_plots import draw_surface
from lmm_jax.report.risk_plots import draw_vegas

BERMUDAN = lmm.Bermudan(start=1, tenor=9, strike="4%", notional=1e6)


def main(arguments: Sequence[str] | None = None) -> None:
    options = parser(__file__, __doc__).parse_args(arguments)
    fit = lmm.calibrate(lmm.load_dataset("eur-2005"))
    risk = lmm.greeks(fit, BERMUDAN, paths=2**12 if options.quick else 2**16, seed=0)
    left, middle, right = made = canvas.panels([3], width=13.5)
    _, unit, quotes = next(canvas.by_convention(fit.residuals))
    draw_fit(left, f"{len(quotes)} swaptions, fitted to {fit.rms_bp:.2f} bp rms", unit, quotes)
    draw_surface(middle, fit.model)
    vegas = risk.vegas[risk.vegas["kind"] == "swaption"]
    draw_vegas(right, "Vegas of a 10-year Bermudan on €1m", vegas, unit)
    Output(options.out).figure("overview", canvas.figure_of(made))


if __name__ == "__main__":
    main()
