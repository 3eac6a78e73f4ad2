fn main() -> std::process::ExitCode {
    gatewright::main()
}
