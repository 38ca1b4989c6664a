fn main() -> std::process::ExitCode {
    ljcoord_slim::main()
}
