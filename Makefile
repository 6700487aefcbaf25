# Every target sets up .venv by itself. The recipes' variables are described in docs/recipes.md.
include recipes/require-make.mk
include recipes/cores.mk

PYTHON ?= python3
VENV ?= .venv
BIN = '$(abspath $(VENV))/bin'
RECIPES = demo an4 an4-noisy speechocean wsj aurora4 custom

.PHONY: help install test test-slow test-slurm test-readme lint fuzz bench docs speechocean-full $(RECIPES)
.PHONY: transcribe pipeline librispeech librispeech-noisy papers english english-neural FORCE

help:
	@echo 'make transcribe AUDIO=FILE   the words of an English recording; SYSTEM= and OPTIONS= go to the command'
	@echo 'make demo          train, adapt and decode on synthetic speech'
	@echo 'make pipeline      the toolkit in one shell script, recipes/pipeline/run.sh'
	@echo 'make test          the tests; SPKADAPT_DATA=... adds those on real speech and Kaldi files'
	@echo 'make RECIPE        an4, an4-noisy, speechocean, speechocean-full, librispeech, librispeech-noisy,'
	@echo '                   wsj, aurora4 or custom'
	@echo '                   UNTIL=STAGE stops after data, mono, tri, lda-mllt, pool or system'
	@echo "make papers        the papers' comparisons, on LibriSpeech"
	@echo 'make english       train a packaged English system again; so does make english-neural'
	@echo 'make install       only set up $(VENV)'
	@echo 'For developers:    lint, test-slow, test-slurm, test-readme, fuzz, bench, docs'

$(VENV)/.prepared: FORCE
	@sh tools/prepare_venv.sh '$(VENV)' '$(PYTHON)' '$(origin PYTHON)'

# One stamp for each extra of pyproject.toml. pip compiles no bytecode for an editable installation.
$(VENV)/.%: pyproject.toml $(VENV)/.prepared
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --prefer-binary --editable '.[$*]'
	@$(BIN)/python -m compileall -q spkadapt
	@touch $@
.PRECIOUS: $(VENV)/.%

install: $(VENV)/.plot

# What a recipe needs for an encoder's features.
NEURAL = $(if $(ENCODER)$(findstring encoder,$(FRONT_END)),$(VENV)/.neural)

# Its many rows are small, and keep the cores busier side by side than on threads.
speechocean: SIDE_BY_SIDE = $(if $(filter -j%,$(MAKEFLAGS))$(THREADS)$(JOBS)$(RUN),,-j$(CORES))

$(RECIPES): $(VENV)/.plot $(NEURAL)
	@$(MAKE) --no-print-directory $(SIDE_BY_SIDE) -f recipes/$@/Makefile SPKADAPT="$(BIN)/spkadapt" $(UNTIL)

pipeline: $(VENV)/.plot
	@PATH=$(BIN):"$$PATH" bash recipes/pipeline/run.sh

english-neural: $(VENV)/.neural
librispeech librispeech-noisy papers english english-neural: $(VENV)/.plot $(NEURAL)
	@$(MAKE) --no-print-directory -f recipes/$@/Makefile SPKADAPT="$(BIN)/spkadapt" \
		PACKAGED=spkadapt/packaged/$@ $(UNTIL)

# The name reaches the shell through the environment, so it may hold quotes and dollars.
# Only the words go to standard output.
unexport AUDIO
transcribe: export AUDIO_FILE := $(value AUDIO)
transcribe:
	@test -n "$$AUDIO_FILE" || { echo 'name the recording: make transcribe AUDIO=FILE' >&2; exit 2; }
	@test -e "$$AUDIO_FILE" || { echo "$$AUDIO_FILE does not exist" >&2; exit 2; }
	@$(MAKE) --no-print-directory --silent $(VENV)/.neural >&2 || \
		$(MAKE) --no-print-directory --silent $(VENV)/.english >&2
	@system=$(if $(SYSTEM),'$(SYSTEM)',$$($(BIN)/python tools/choose_english.py $(OPTIONS))) && \
		$(BIN)/spkadapt transcribe $(OPTIONS) "$$system" "$$AUDIO_FILE"

speechocean-full:
	@$(MAKE) --no-print-directory speechocean FULL=1

test: $(VENV)/.test
	$(BIN)/python -m pytest -q

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -m slow --ignore=tests/recipes/test_slurm.py --ignore=tests/test_readme.py

test-slurm: $(VENV)/.test
	$(BIN)/python -m pytest -q -m slow tests/recipes/test_slurm.py

test-readme: $(VENV)/.test
	$(BIN)/python -m pytest -q -m slow tests/test_readme.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/python $(BIN)/lint-imports

fuzz: $(VENV)/.test
	$(BIN)/python tests/fuzz/run.py $(FUZZ)

# The workloads are the speechocean762 systems, which are trained first if need be. BENCH names some parts.
# With KALDI_ROOT, Kaldi's programs run beside ours.
bench: WHERE = $(or $(EXP),exp/speechocean)
bench: $(VENV)/.bench
	@$(MAKE) --no-print-directory -f recipes/speechocean/Makefile SPKADAPT="$(BIN)/spkadapt" \
		system $(WHERE)/stages/lda-mllt/HCLG.fst
	$(BIN)/python benchmarks/run.py --exp=$(WHERE) $(BENCH)

docs: $(VENV)/.plot
	$(BIN)/python -m spkadapt.cli.reference
