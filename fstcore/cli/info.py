import json
from typing import Any

import click

from fstcore.cli.options import json_option, model_options, open_model
from fstcore.errors import printable
from fstcore.factored import FactoredFst
from fstcore.fst import Fst
from fstcore.indexes.epsilons import Epsilons


@click.command("info")
@click.argument("model")
@model_options
@json_option
def command(model: str, as_json: bool, **options: Any) -> None:
    """Describe MODEL. Of a large ARPA model or speech graph, count the states and arcs of its factors."""
    fst = open_model(model, options)
    facts = _describe(fst) | {"tokens": fst.text.tokens, "unknown": fst.text.unknown}
    facts |= {
        "beam": fst.speech.beam,
        "min_active": fst.speech.min_active,
        "max_active": fst.speech.max_active,
    }
    facts["special"] = ", ".join(fst.special) or None
    facts |= {"later_networks": len(fst.stack)} if fst.stack else {}
    channel = None if fst.channel is None else _describe(fst.channel)
    if as_json:
        click.echo(json.dumps(facts | {"channel": channel}))
        return
    facts |= {f"channel {name}": channel[name] for name in ("arcs", "input_labels")} if channel else {}
    for name, value in facts.items():
        shown = f"{value:,}" if isinstance(value, int) else "none" if value is None else printable(str(value))
        click.echo(f"{name.replace('_', ' '):<22}{shown}")


def _describe(fst: Fst) -> dict[str, Any]:
    if isinstance(fst, FactoredFst):
        sizes = fst.factors.sizes()
        if fst.factors.is_small:
            return _describe(fst.plain) | {"ngrams": sizes["ngrams"]}
        return _describe(fst.label_loop()) | {"least_cost": None} | sizes
    return {
        "states": fst.num_states,
        "arcs": fst.num_arcs,
        "start": fst.start if fst.num_states else None,
        "final_states": len(fst.final_states),
        "input_labels": len(fst.labels) - (fst.num_epsilons > 0),
        "input_epsilons": fst.num_epsilons,
        "epsilon_cycles": Epsilons(fst).num_cycles,
        "least_cost": fst.least_cost if fst.least_cost < float("inf") else None,
        "input_symbols": None if fst.isymbols is None else len(fst.isymbols),
        "output_symbols": None if fst.osymbols is None else len(fst.osymbols),
    }
