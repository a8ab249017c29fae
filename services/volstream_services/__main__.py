from volstream_services.cli.app import main

main()
