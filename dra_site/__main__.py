from dra_site.commands.cli import main

if __name__ == "__main__":
    main(prog_name="dra-site")
