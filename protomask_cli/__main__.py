from protomask_cli.main import main

raise SystemExit(main())
