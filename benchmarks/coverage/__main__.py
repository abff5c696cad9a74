from benchmarks._harness import main

if __name__ == "__main__":
    main(__package__)
