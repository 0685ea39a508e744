from jaxcop.cli import main

raise SystemExit(main())
