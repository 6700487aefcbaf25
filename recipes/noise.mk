# Rules that the noise recipes share, on top of common.mk. Their clean-trained baseline is $(EXP)/systems/si,
# beside every other system that they compare, and $(EXP)/system is the one that they recommend.
#
# A recipe sets SETS and MULTI, the multi-noise training data. Each data directory that it makes is
# named by a DIR_ variable, and stands for itself through its wav.scp.
SYSTEMS = $(EXP)/systems
override SYSTEM = $(SYSTEMS)/si
PLAN ?= sat+fmllr
include $(dir $(lastword $(MAKEFILE_LIST)))common.mk

TARGET = $(EXP)/pheq.target
$(TARGET): $(LEXICON)
	$(RUN) $(SPKADAPT) pheq-train $(ONE_JOB) '$(TRAIN)' $@

# Front ends, by the names of their rows.
PHEQ = --denoise=pheq --pheq-target=$(TARGET)
THESIS_PHEQ = $(PHEQ) --masking-db=15 --speech-weight=0 --speech-width-db=0 --mean-sharing=0
FRONT_power-mean = --power-mean=0.3
FRONT_heq = --denoise=heq --pheq-target=$(TARGET)
FRONT_ss = --denoise=ss
FRONT_ss-absolute = --denoise=ss --absolute-floor=1e5
FRONT_mmse = --denoise=mmse
FRONT_logmmse = --denoise=logmmse
FRONT_pheq = $(PHEQ) --masking-db=10
FRONT_pheq-rangachari = $(FRONT_pheq) --tracker=rangachari --tracker-headroom-db=2
FRONT_pheq-oracle = $(FRONT_pheq) --tracker=oracle
FRONT_pheq-thesis = $(THESIS_PHEQ) --tracker=rangachari
FRONT_pheq-thesis-imcra = $(THESIS_PHEQ) --tracker=imcra
FRONT_pheq-thesis-oracle = $(THESIS_PHEQ) --tracker=oracle
FRONT_pheq-thesis-oracle-statics = $(FRONT_pheq-thesis-oracle) --deltas-from=original

# $(call trained,NAME,DATA,FRONT_END,SIZES): the baseline's stages again. SIZES is the prefix of their options.
define trained_rules
$(EXP)/training/$1/tri/system.json: $(EXP)/tri/system.json $(if $(findstring $(TARGET),$3),$(TARGET)) $(call made,$2)
	$$(SPKADAPT) train-front-end $$(SHARDED) $3 $$($4TRI_OPTIONS) '$2' $$(<D) $$(@D)
$(EXP)/training/$1/lda-mllt/system.json: $(EXP)/training/$1/tri/system.json
	$$(SPKADAPT) train-lda-mllt $$(SHARDED) $$($4LDA_OPTIONS) '$2' $$(<D) $$(@D)
$(EXP)/training/$1/pool/system.json: $(EXP)/training/$1/lda-mllt/system.json
	$$(SPKADAPT) train-pool $$(SHARDED) $$($4POOL_OPTIONS) '$2' $$(<D) $$(@D)
$(SYSTEMS)/$1/HCLG.fst: $(EXP)/training/$1/pool/system.json $(LM)
	$$(MAKE_SYSTEM)
endef
trained = $(eval $(trained_rules))
made = $(if $(filter $(EXP)/noisy/%,$1),$1/wav.scp)

# $(call derived,NAME,SOURCE,COMMAND,DATA): a system that a command makes from another, and from DATA if given.
define derived_rules
$(SYSTEMS)/$1/HCLG.fst: $(SYSTEMS)/$2/HCLG.fst $(call made,$4)
	$3 $(if $4,'$4') $$(<D) $$(@D)
endef
derived = $(eval $(derived_rules))
trainer = $$(SPKADAPT) $1 $$(SHARDED)
CONFIGURE = $$(SPKADAPT) configure-compensation

# $(call rows,NAME,ENROL[,SETS]): the system of that name as it is, on SETS.
rows = $(foreach s,$(or $3,$(SETS)),$(call row,$1,$2,$s,$(SYSTEMS)/$1,--method=si,$(call made,$(call data_of,$s))))

# $(call clean_rows,FRONT_ENDS) and $(call multi_rows,FRONT_ENDS), where `plain` has no noise processing.
clean_rows = $(foreach f,$1,$(call trained,$f,$(TRAIN),$(FRONT_$f))$(call rows,$f,0))
multi_name = $(patsubst %+plain,%,multi+$1)
multi_rows = $(foreach f,$1,$(call trained,$(call multi_name,$f),$(MULTI),$(FRONT_$f),MULTI_)$(call rows,$(call multi_name,$f),0))

# $(call adapted_rows,SYSTEM,DATA): unsupervised SAT and fMLLR on top of a system.
define sat_rules
$(EXP)/training/$1/sat.done: $(SYSTEMS)/$1/HCLG.fst
	$$(LEARN) --method=sat+fmllr '$2' $$(<D)
	@touch $$@
endef
adapted_row = $(foreach s,$(SETS),$(call row,$1,all,$s,$(SYSTEMS)/$2,--method=sat+fmllr --enrol=all,$3 $(call made,$(call data_of,$s))))
adapted_rows = $(eval $(sat_rules))$(call adapted_row,$1+sat+fmllr,$1,$(EXP)/training/$1/sat.done)

# $(call vts_rows): VTS and PMC need plain cepstra, so they start from the triphones before LDA.
define vts_rules
$(SYSTEMS)/deltas/HCLG.fst: $(EXP)/tri/system.json $(LM)
	$$(MAKE_SYSTEM)
$(call derived,vts,deltas,$$(RUN) $$(SPKADAPT) vts-train $$(ONE_JOB) $$(VTS_OPTIONS),$(TRAIN))
$(call derived,pmc,vts,$(CONFIGURE) --combination=pmc)
$(call derived,dpmc,vts,$(CONFIGURE) --combination=dpmc)
$(call derived,vts+mllr,vts,$(CONFIGURE) --mllr=after)
$(call derived,mllr+vts,vts,$(CONFIGURE) --mllr=joint)
$(call derived,multi+mllr+vts,mllr+vts,$(call trainer,nat-train) $$(NAT_OPTIONS),$(MULTI))
endef
vts_rows = $(eval $(vts_rules))$(foreach m,deltas vts pmc dpmc,$(call rows,$m,0))$(foreach m,vts+mllr mllr+vts,$(call rows,$m,all))

# $(call weight_rows,BASE): noise-dependent weights. BASE+em has the same extra passes with a single cluster.
WEIGHTS = $(call trainer,noise-weights-train) $$(WEIGHT_OPTIONS)
weight_rows = \
	$(call derived,$1+em,$1,$(WEIGHTS) --num-clusters=1 --tracker=none,$(MULTI))\
	$(call derived,$1+weights-oracle,$1,$(WEIGHTS) --deviance=oracle,$(MULTI))\
	$(foreach d,ss logmmse,$(call derived,$1+weights-$d,$1,$(WEIGHTS) --deviance=$d --smoothing=0.1,$(MULTI)))\
	$(call derived,$1+weights-network,$1+weights-oracle,$(call trainer,noise-network-train) $$(NETWORK_OPTIONS),$(MULTI))\
	$(call derived,$1+tucker-oracle,$1+weights-oracle,$(call trainer,noise-tucker-train) $$(TUCKER_OPTIONS),$(MULTI))\
	$(foreach m,em weights-ss weights-logmmse weights-network weights-oracle,$(call rows,$1+$m,0))\
	$(call rows,$1+tucker-oracle,all)

# $(call noise_type_rows,BASE) chooses each utterance's type; $(call known_type_row,BASE,SET,TYPE) is told it.
noise_type_rows = $(call derived,$1+noise-type,$1,$(call trainer,noise-type-train),$(MULTI))$(call rows,$1+noise-type,0)
known_type_row = $(call derived,known-$3,$1+noise-type,$(CONFIGURE) --known-noise=$3)\
	$(call row,$1+noise-type-oracle,0,$2,$(SYSTEMS)/known-$3,--method=si,$(call made,$(call data_of,$2)))

# $(call default_rows,SYSTEM): $(EXP)/system is a copy of a system that has adapted rows, which adapts by itself.
DEFAULT_PLAN ?= sat+basis-fmllr,12:sat+fmllr
define default_rules
$(EXP)/system/HCLG.fst: $(EXP)/training/$1/sat.done
	$$(RUN) $$(SPKADAPT) make-system --self-adaptation=unsupervised $$(DEFAULT_OPTIONS) $(SYSTEMS)/$1 '$$(LM)' $$(@D)
$(EXP)/system.done: $(EXP)/system/HCLG.fst
	$$(LEARN) --plan=$$(DEFAULT_PLAN) '$$(MULTI)' $$(<D)
	@touch $$@
system: $(EXP)/system.done
endef
default_row = $(foreach s,$1,$(call row,default,all,$s,$(EXP)/system,,$(EXP)/system.done $(call made,$(call data_of,$s))))
default_rows = $(eval $(default_rules))$(call default_row,$(SETS))

# $(call spectrograms,SYSTEM,SET)
define spectrogram_rules
SECTIONS += $(EXP)/sections/$2.html
$(EXP)/sections/$2.html: $(SYSTEMS)/$1/HCLG.fst $(call made,$(call data_of,$2))
	@mkdir -p $$(@D)
	$$(SPKADAPT) plot-denoising --title='Before and after $1: $2' $$(<D) '$(call data_of,$2)' $$@
endef
spectrograms = $(eval $(spectrogram_rules))

# $(call noise_report) comes last. Rows of sets named like snr10 are only for the plot.
define noise_report_rules
SECTIONS := $(EXP)/sections/table.html $(SECTIONS)
$(EXP)/sections/table.html: $(ROWS)
	@mkdir -p $$(@D)
	@echo $$(SPKADAPT) tabulate-noise $$(SCORING) ... $$@
	@$$(SPKADAPT) tabulate-noise $$(SCORING) $$^ $$@
ROWS := $(filter-out $(EXP)/rows/snr%,$(ROWS))
endef
noise_report = $(eval $(noise_report_rules))$(call report)
