"""List what a program can rely on. ``python surface.py`` prints it for the installed version."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

import effortless_roman
from effortless_roman import diagnostics


def parameters(function):
    """Return each parameter's name, whether it can be given by place, and whether it is needed."""
    return [
        [p.name, p.kind is p.POSITIONAL_OR_KEYWORD, p.default is p.empty]
        for p in inspect.signature(function).parameters.values()
        if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and not p.name.startswith("_")
    ]


def names():
    """Return the parameters of each public function and method, and None for other members."""
    found = {}
    for module in (effortless_roman, diagnostics):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = None if name.endswith(("Error", "Warning")) else parameters(value)
            own = [c for c in getattr(value, "__mro__", ()) if "effortless" in c.__module__]
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for key in {key for c in own for key in vars(c)} | {f.name for f in fields}:
                if not key.startswith("_"):
                    member = getattr(value, key, None)
                    is_call = inspect.isfunction(member) or inspect.ismethod(member)
                    found[f"{path}.{key}"] = parameters(member) if is_call else None
    return found


def flags(parser):
    """Return how many values each flag of each command takes, its choices, and if it is needed."""
    (commands,) = (a for a in parser._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {flag}": [action.nargs, sorted(action.choices or []), action.required]
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def step_options():
    return sorted(effortless_roman.EffortlessStep.load_spec_file())


if __name__ == "__main__":
    main = import_module("effortless_roman.__main__").main
    parser = import_module(main.__module__).build_parser()
    parts = {"names": names(), "flags": flags(parser), "step": dict.fromkeys(step_options())}
    for kind, part in parts.items():
        for key in sorted(part):
            print(json.dumps([kind, key, part[key]]))
