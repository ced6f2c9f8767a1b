"""The table of commands. Each one's help is the docstring of its function."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any

import mfoe
from mfoe.cli import ct, demo, images, inputs, joint, masks, mri, options, restoring, tuning

AddOptions = Callable[[ArgumentParser], None]

#: For each problem: what turns the options into a reader of its files, and those options.
PROBLEMS: dict[str, tuple[Callable[..., Any], AddOptions]] = {
    "denoise": (images.denoise, masks.add_options),
    "deblur": (joint.deblur, images.add_deblur_options),
    "inpaint": (images.inpaint, images.add_inpaint_options),
    "merge": (joint.merge, joint.add_merge_options),
    "mri": (mri.mri, mri.add_options),
    "ct": (ct.ct, ct.add_options),
}


def build_parser() -> ArgumentParser:
    """Return the parser of the whole command line."""
    parser = ArgumentParser("mfoe", description="Restore and reconstruct images.")
    parser.add_argument("--version", action="version", version=f"mfoe {mfoe.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (reader, add_own) in PROBLEMS.items():
        command = _add(commands, name, reader, add_own, options.add_volumes, options.add_restoring)
        command.set_defaults(run=restoring.run, reader=reader)
    problems = _add(commands, "tune", tuning.tune).add_subparsers(metavar="PROBLEM", required=True)
    for name, (reader, add_own) in PROBLEMS.items():
        command = _add(problems, name, reader, add_own, options.add_volumes, tuning.add_options)
        command.set_defaults(run=tuning.tune, reader=reader)
    _add(commands, "demo", demo.demo, demo.add_demo_options).set_defaults(run=demo.demo)
    _add(commands, "info", demo.info, demo.add_info_options).set_defaults(run=demo.info)
    return parser


def _add(commands: Any, name: str, function: Any, *adders: AddOptions) -> ArgumentParser:
    # Abbreviations would break users' scripts whenever an option is added.
    parser = commands.add_parser(
        name, help=function.__doc__, description=function.__doc__, allow_abbrev=False
    )
    for add in adders:
        add(parser)
    parser.set_defaults(inputs=inputs.naming_inputs(parser))
    return parser
