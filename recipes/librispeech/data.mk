# LibriSpeech's data directories, and subsets with so many utterances of each training speaker.
SOURCE = $(or $(CORPUS),$(wildcard $(SPKADAPT_DATA)/corpora/librispeech),$(EXP)/downloads/librispeech)
$(DATA)/lexicon.txt $(DATA)/lm.bin &: | $(if $(CORPUS),,$(SOURCE))
	$(RUN) $(SPKADAPT) prepare-corpus $(ONE_JOB) librispeech '$(SOURCE)' $(DATA)

$(EXP)/subsets/%/text: $(DATA)/lexicon.txt
	$(SPKADAPT) subset-data-dir --per-speaker=$* $(DATA)/train $(@D)
$(EXP)/mono/system.json: $(MONO_TRAIN)/text
$(EXP)/tri/system.json: $(TRI_TRAIN)/text
