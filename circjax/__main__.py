from circjax.cli import main

main()
