#![forbid(unsafe_code)]

/// It hands out the block that was freed last, which is still in the core's caches.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

fn main() -> std::process::ExitCode {
    gatewright::main()
}
