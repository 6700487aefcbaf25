#!/bin/sh
# Makes the Makefile's virtual environment, or checks the one that is there. It never removes one.
#   prepare_venv.sh VENV PYTHON ORIGIN    ORIGIN is make's word for where PYTHON was set.
# It touches VENV/.prepared whenever the packages have to be installed again.
set -eu
venv=$1 python=$2 origin=$3

refuse() { echo "spkadapt: error: $*" >&2; exit 2; }
version_of() { "$@" -c 'import sys; print("%d.%d" % sys.version_info[:2])' 2>/dev/null; }
is_supported() { "$@" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; }

# PYTHON may be a command with arguments, so it goes unquoted.
check_python() {
    get_python="install Python 3.11 to 3.14 and name it, as in: make PYTHON=python3.14 ..."
    version=$(version_of $python) || refuse "$python does not run; $get_python"
    is_supported $python || refuse "$python is Python $version, which is too old; $get_python"
}

if [ ! -e "$venv/pyvenv.cfg" ] && [ ! -e "$venv/bin/python" ]; then
    check_python
    $python -m venv --without-pip "$venv"
fi

remedy="remove that folder, and run make again"
venv_version=$(version_of "$venv/bin/python") || refuse "the Python of $venv no longer runs; $remedy"
is_supported "$venv/bin/python" || refuse "$venv has Python $venv_version, which is too old; $remedy"
if [ "$origin" = "command line" ]; then
    check_python
    [ "$version" = "$venv_version" ] || refuse "$venv has Python $venv_version, not $version; $remedy"
fi

# This fails in a new environment, in a checkout that was moved or copied, and after an upgrade of Python.
runs_this_checkout() {
    [ -x "$venv/bin/spkadapt" ] && "$venv/bin/python" -I -c \
        'import os, sys, spkadapt; sys.exit(not os.path.samefile(spkadapt.__path__[0], "spkadapt"))' 2>/dev/null
}

if [ ! -e "$venv/.prepared" ] || ! runs_this_checkout; then
    "$venv/bin/python" -c 'import pip' 2>/dev/null || "$venv/bin/python" -m ensurepip --default-pip >/dev/null ||
        refuse "pip could not be put into $venv; on Debian or Ubuntu: sudo apt install python$venv_version-venv"
    touch "$venv/.prepared"
fi
