from hulacli.cli.main import main

main()
