mod buffers;
mod conversations;
mod hops;
mod uploads;
