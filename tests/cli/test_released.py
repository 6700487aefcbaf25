"""A command line that worked in a release must still work. Each release adds its own to the list."""

from pathlib import Path

from spkadapt.cli.framework import catalogue


def test_every_released_command_keeps_its_options():
    for line in Path(__file__).with_name("released_options.txt").read_text().splitlines():
        name, *options = line.split()
        assert set(options) <= {flag.opts[0] for flag in catalogue.load(name).specific_flags}, name
