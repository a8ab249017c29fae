"""Every model by name. A model's code loads when it is first asked for."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from volstream.errors import InputError
from volstream.surface.shape import Shape


@dataclass(frozen=True, slots=True)
class Entry:
    home: str  # "module:Class" under volstream.models; the class is a `Shape`
    method: str  # the package under volstream.calibration whose `calibrate` module fits it
    arbitrage_free: bool = True  # false where the model's formula cannot rule arbitrage out


MODELS = {
    "lvg": Entry("lvg.shape:LocalVarianceGamma", "lvg"),
    "bs": Entry("levy.black_scholes:BlackScholes", "levy"),
    "vg": Entry("levy.variance_gamma:VarianceGamma", "levy"),
    "cgmy": Entry("levy.cgmy:CGMY", "levy"),
    "vgsa": Entry("levy.vgsa:VGSA", "levy"),
    "vg-markov": Entry("levy.vg_markov:VGMarkov", "levy"),
    "bg": Entry("levy.bilateral_gamma:BilateralGamma", "levy"),
    "bg-sato": Entry("levy.bg_sato:BilateralGammaSato", "levy"),
    "bg-forward": Entry("levy.bg_forward:BilateralGammaForward", "levy"),
    "bg-local": Entry("markov_chain.bg_local:BilateralGammaLocal", "markov_chain"),
    "hermite": Entry("hermite.shape:Hermite", "hermite", arbitrage_free=False),
    "lipton-sepp": Entry("local_vol.lipton_sepp:LiptonSepp", "local_vol"),
    "itkin-lipton": Entry("local_vol.itkin_lipton:ItkinLipton", "local_vol"),
    "elvg": Entry("local_vol.elvg:ExpandedLVG", "local_vol"),
    "glvg": Entry("local_vol.glvg:GeometricLVG", "local_vol"),
    "svi": Entry("parametric.svi:SVI", "parametric", arbitrage_free=False),
    "ssvi": Entry("parametric.ssvi:SSVI", "parametric"),
    "sigmoid": Entry("parametric.sigmoid:Sigmoid", "parametric", arbitrage_free=False),
    "carr-pelts": Entry("parametric.carr_pelts:CarrPelts", "parametric"),
    "sabr": Entry("parametric.sabr:SABR", "parametric", arbitrage_free=False),
}


def entry(name: str) -> Entry:
    if name not in MODELS:
        raise InputError(f"unknown model {name!r}: choose one of {', '.join(MODELS)}")
    return MODELS[name]


def shape_class(name: str) -> type[Shape]:
    module, _, class_name = entry(name).home.partition(":")
    return getattr(import_module(f"volstream.models.{module}"), class_name)


def model(name: str, **parameters: Any) -> Shape:
    """A model with the given parameters, as in `model("vg", sigma=0.12, nu=0.2, theta=-0.14)`."""
    return shape_class(name).from_parameters(parameters)
