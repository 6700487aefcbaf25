"""The release of PocketSphinx whose data `english` was made with. It imports nothing: the build reads it."""

VERSION = "5.1.1"
BUNDLE = "spkadapt_english"  # The folder of our wheel that holds the files, beside the package.
DICTIONARY = "model/en-us/cmudict-en-us.dict"
TRIGRAM = "model/en-us/en-us.lm.bin"
SHA256 = {
    DICTIONARY: "20b5c293e1f311fb375fe067e500ec5636f4fc7af5594967263696def9b23bfe",
    TRIGRAM: "db21d0642286677699e6dbc859d2e5395570222361999387ce60f6e1d01995d6",
}
