# The stages that every recipe shares, from a lexicon to results.tsv. A recipe includes this file through
# speaker.mk or noise.mk, which add the rules for its ROWS. docs/recipes.md is the manual.
#
#   EXP      where everything goes
#   RUN      what each job is started through, such as `srun -n1`
#   JOBS     shards by speaker in each pass of training and in each row
#   THREADS  threads of each job
#   STAGE_THREADS  threads of the stages of training, if other than THREADS
#   SEED     the seed of the directions in which Gaussians split
#   ENCODER  if set, the stages from lda-mllt on have the features of a tuned encoder
#   PAPERS_FRONT_END  if set, the pool has log mel bands projected by MIDA, in place of cepstra and LDA

include $(dir $(lastword $(MAKEFILE_LIST)))require-make.mk
include $(dir $(lastword $(MAKEFILE_LIST)))cores.mk

EXP ?= exp/$(NAME)
SPKADAPT ?= spkadapt
RUN ?=
JOBS ?= $(if $(RUN),4,1)
THREADS ?= $(if $(RUN)$(filter-out 1,$(JOBS))$(filter -j%,$(MAKEFLAGS)),1,$(CORES))

DATA = $(EXP)/data
TRAIN ?= $(DATA)/train
MONO_TRAIN ?= $(TRAIN)
TRI_TRAIN ?= $(TRAIN)
LEXICON ?= $(DATA)/lexicon.txt
LM ?= $(DATA)/lm.arpa
TUNING_TRAIN ?= $(TRAIN)
BASES_TRAIN ?= $(TRAIN)
ALIGNER ?= $(EXP)/tri
ENCODER_THRESHOLDS = --tolerance=20 --text-tolerance=14 --suspect-misfit=0.18 --misfit-margin=0.12 \
	--decoded-misfit=0.2 --speech-fit=18 --phrase-weight=2.5 --brief-weight=1
# An experiment that already has a pool on cepstra keeps it.
PAPERS_FRONT_END := $(if $(wildcard $(EXP)/pool),$(and $(PAPERS_FRONT_END),$(wildcard $(EXP)/bands-mida)),$(PAPERS_FRONT_END))
BANDS ?= --features=fbank --num-mel-bins=22
OF_BANDS ?= --context=deltas --dim=39
BEFORE_POOL = $(if $(PAPERS_FRONT_END),bands-mida,lda-mllt)
BEFORE_LDA = $(if $(ENCODER),encoder,tri)
BEFORE_MMI = $(if $(ENCODER),lda-mllt,pool)
LEXICON_STAGE ?= tri
LAST_STAGE ?= $(BEFORE_MMI)
ROW_LEARN_OPTIONS ?= $(LEARN_OPTIONS)
SYSTEM = $(EXP)/system
TITLE ?= $(NAME)
export SPKADAPT_FEATURE_CACHE ?= $(abspath $(EXP))/feature-cache

comma = ,
joined = $(subst $() ,$(comma),$(strip $1))

ONE_JOB = --num-threads=$(THREADS)
STAGE_THREADS ?= $(THREADS)
SHARDED = --num-threads=$(STAGE_THREADS) --num-jobs=$(JOBS) $(if $(RUN),--run='$(RUN)')
SEEDED = $(SHARDED) $(SEED:%=--seed=%)

.DEFAULT_GOAL := all
.SUFFIXES:
.PHONY: all data lang mono tri tuning encoder lda-mllt mida bands bands-lda bands-mida pool mmi graph system rows results
all: results

# ---- data: the recipe has the rule that prepares its corpus.
data: $(LEXICON) $(LM)
$(EXP)/downloads/%:
	$(SPKADAPT) download-corpus $* $@

# ---- lang
lang: $(EXP)/lang/words.txt
$(EXP)/lang/words.txt: $(LEXICON)
	$(SPKADAPT) prepare-lang $(LANG_OPTIONS) '$<' $(EXP)/lang

# ---- mono. A stage's directory appears whole, so one of its files stands for it.
mono: $(EXP)/mono/system.json
$(EXP)/mono/system.json: $(EXP)/lang/words.txt
	$(SPKADAPT) train-mono $(SEEDED) $(FRONT_END) $(MONO_OPTIONS) '$(MONO_TRAIN)' $(EXP)/lang $(EXP)/mono

# ---- tri: tied-state triphones.
tri: $(EXP)/tri/system.json
$(EXP)/tri/system.json: $(EXP)/mono/system.json
	$(SPKADAPT) train-deltas $(SEEDED) $(TRI_OPTIONS) '$(TRI_TRAIN)' $(EXP)/mono $(EXP)/tri

# ---- tuning: Whisper's encoder learns the tied states of ALIGNER. encoder: triphones on its features.
tuning: $(EXP)/tuning
$(EXP)/tuning: $(filter $(EXP)/%,$(ALIGNER)/system.json)
	$(SPKADAPT) train-encoder $(SEEDED) $(TUNING_OPTIONS) '$(TUNING_TRAIN)' $(ALIGNER) $@
encoder: $(EXP)/encoder/system.json
$(EXP)/encoder/system.json: $(EXP)/tuning
	$(SPKADAPT) train-front-end $(SEEDED) --tuning=$< --cmvn=none --delta-order=0 $(TRI_OPTIONS) \
		'$(TRAIN)' $(ALIGNER) $(@D)

# ---- lda-mllt
lda-mllt: $(EXP)/lda-mllt/system.json
$(EXP)/lda-mllt/system.json: $(EXP)/$(BEFORE_LDA)/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(LDA_OPTIONS) '$(TRAIN)' $(<D) $(EXP)/lda-mllt

# ---- mida: the same with the papers' projection, for a row that compares them.
mida: $(EXP)/mida/system.json
$(EXP)/mida/system.json: $(EXP)/tri/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(LDA_OPTIONS) --criterion=mida '$(TRAIN)' $(EXP)/tri $(EXP)/mida

# ---- bands: triphones on log mel bands. bands-mida is the papers' front end, and bands-lda the same with LDA.
bands: $(EXP)/bands/system.json
$(EXP)/bands/system.json: $(EXP)/tri/system.json
	$(SPKADAPT) train-front-end $(SEEDED) $(BANDS) $(TRI_OPTIONS) '$(TRI_TRAIN)' $(<D) $(@D)
bands-lda bands-mida: %: $(EXP)/%/system.json
$(EXP)/bands-lda/system.json $(EXP)/bands-mida/system.json: $(EXP)/bands-%/system.json: $(EXP)/bands/system.json
	$(SPKADAPT) train-lda-mllt $(SEEDED) $(LDA_OPTIONS) $(OF_BANDS) --criterion=$* '$(TRAIN)' $(<D) $(@D)

# ---- pool: a tied-mixture model, whose states share their Gaussians.
pool: $(EXP)/pool/system.json
$(EXP)/pool/system.json: $(EXP)/$(BEFORE_POOL)/system.json
	$(SPKADAPT) train-pool $(SHARDED) $(POOL_OPTIONS) '$(TRAIN)' $(<D) $(EXP)/pool

# ---- mmi: discriminative training, for a recipe that makes it its LAST_STAGE.
mmi: $(EXP)/mmi/system.json
$(EXP)/mmi/system.json: $(EXP)/$(BEFORE_MMI)/system.json
	$(SPKADAPT) train-mmi $(SHARDED) $(MMI_OPTIONS) '$(TRAIN)' $(<D) $(EXP)/mmi

# ---- graph: a system with its WFST, from the last stage; and in stages/, from any other. With SIL_PROB, the share
# of pauses that train-lexicon reports, it is built on a lexicon with the probabilities of pronunciations and pauses.
WEIGHTED_LANG = $(if $(SIL_PROB),$(EXP)/weighted-lang/words.txt)
$(EXP)/lexiconp.txt: $(EXP)/$(LEXICON_STAGE)/system.json
	$(SPKADAPT) train-lexicon $(SHARDED) '$(or $(LEXICON_TRAIN),$(TRAIN))' $(<D) $@
$(EXP)/weighted-lang/words.txt: $(EXP)/lexiconp.txt
	$(SPKADAPT) prepare-lang $(LANG_OPTIONS) --sil-prob=$(SIL_PROB) $< $(@D)
graph: $(SYSTEM)/HCLG.fst
$(SYSTEM)/HCLG.fst: $(EXP)/$(LAST_STAGE)/system.json $(LM) $(WEIGHTED_LANG)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(EXP)/$(LAST_STAGE) '$(LM)' $(SYSTEM)
$(EXP)/stages/%/HCLG.fst: $(EXP)/%/system.json $(LM) $(WEIGHTED_LANG)
	$(RUN) $(SPKADAPT) make-system $(SYSTEM_OPTIONS) $(EXP)/$* '$(LM)' $(EXP)/stages/$*

# ---- system: the bases of its default methods. learn-bases keeps what a system has already, so it resumes.
system: $(EXP)/bases.done
$(EXP)/bases.done: $(SYSTEM)/HCLG.fst
	$(SPKADAPT) learn-bases $(SHARDED) $(LEARN_OPTIONS) $(if $(PLAN),--plan=$(PLAN)) '$(BASES_TRAIN)' $(SYSTEM)
	@touch $@

# The bases of the rows' CHAINS of methods, in one command since chains share them. Stamps that are
# up to date keep their times, so that a new row does not make the others run again.
$(addprefix $(EXP)/learnt/,$(sort si $(CHAINS))) &: $(EXP)/bases.done
	$(SPKADAPT) learn-bases $(SHARDED) $(ROW_LEARN_OPTIONS) --method=si $(CHAINS:%=--method=%) '$(BASES_TRAIN)' $(SYSTEM)
	@mkdir -p $(EXP)/learnt && for chain in si $(CHAINS); do \
		[ $(EXP)/learnt/$$chain -nt $< ] || touch $(EXP)/learnt/$$chain; done

# ---- rows. A row is SET/ENROL/METHOD, and each of its JOBS shards is a file, rows/SET/ENROL/METHOD/IofN.json.
SHARDS := $(addsuffix of$(JOBS),$(shell seq $(JOBS)))
ROW_SHARDS = $(foreach row,$(ROWS),$(SHARDS:%=$(row)/%))
ROW_FILES = $(ROW_SHARDS:%=$(EXP)/rows/%.json)
rows: $(ROW_FILES)

# The rules for rows read these off their stem, such as test/1/nmf/2of4. Prerequisites write them as $$(method).
.SECONDEXPANSION:
set = $(word 1,$(subst /, ,$*))
enrol = $(word 2,$(subst /, ,$*))
method = $(word 3,$(subst /, ,$*))
shard = $(subst of,/,$(notdir $*))
ROW_OPTIONS = $(ONE_JOB) $(EVALUATE_OPTIONS) --label=$(method),$(enrol),$(set)$(SET_SUFFIX) --shard=$(shard)

# ---- results: results.tsv and report.html, with the rows in the order of ROWS.
# Each of PAIRS, written ENROL/METHOD,ENROL/METHOD, is a line of comparisons.tsv if ROWS has both.
REPORTED ?= $(ROW_FILES)
CONDITIONS_SCORED = $(foreach row,$(ROWS),$(patsubst $(firstword $(subst /, ,$(row)))/%,%,$(row)))
COMPARED = $(foreach pair,$(PAIRS),$(if $(filter-out $(CONDITIONS_SCORED),$(subst $(comma), ,$(pair))),,$(pair)))
results: $(EXP)/results.tsv
	@awk -F'\t' '{ printf "%-44s %-6s %-11s %6s\n", $$1, $$2, $$3, $$4 }' $<
$(EXP)/results.tsv: $(REPORTED) $(SECTIONS) $(EXP)/bases.done
	@echo $(SPKADAPT) report $(REPORT_OPTIONS) ... $(EXP)
	@$(SPKADAPT) report --title='$(TITLE)' $(REPORT_OPTIONS) $(COMPARED:%=--compare=%) \
		$(SECTIONS:%=--section=%) $(REPORTED) $(EXP)
