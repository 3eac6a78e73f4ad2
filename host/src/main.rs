#[global_allocator]
static ALLOCATOR: gatewright::Allocator = gatewright::Allocator;

fn main() -> std::process::ExitCode {
    gatewright::main()
}
