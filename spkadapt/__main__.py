from spkadapt.cli.main import main

main()
