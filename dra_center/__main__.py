from dra_center.commands.cli import main

if __name__ == "__main__":
    main(prog_name="dra-center")
