import virmalab as vl
from virmalab.cli import options
from virmalab.cli.inputs import open_model
from virmalab.cli.outputs import deliver


def command(
    model: options.Model,
    settings: options.Settings = None,
    as_json: options.Json = False,
    out: options.Out = None,
    locale: options.Locale = "en",
) -> None:
    """Is my model sound, and how big is it?

    A .png or .svg --out is its diagram.
    """
    deliver(vl.check(open_model(model, settings)), as_json, out, locale)
