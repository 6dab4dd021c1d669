import json
import textwrap

import virmalab as vl
from virmalab.cli import options


def command(as_json: options.Json = False, out: options.Out = None, locale: options.Locale = "en") -> None:
    """What can I start from?"""
    table = vl.examples()
    if out is not None:
        from virmalab.files.exports import write_tables

        write_tables(out, {"examples": table}, locale=locale)
    if as_json:
        print(json.dumps({"examples": table.to_dict("index")}))
        return
    for name, title, description in table.itertuples():
        print(
            f"{name}: {title}\n{textwrap.fill(description, 100, initial_indent='    ', subsequent_indent='    ')}\n"
        )
    print("Try `virmalab evaluate rail`, or start your own with `virmalab new line.yaml --from rail`.")
