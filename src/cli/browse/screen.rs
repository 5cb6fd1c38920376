//! The terminal, for as long as the browser has it. However that ends, it is left as it was found.

use std::io::{self, Stdout};
use std::mem::ManuallyDrop;

use ratatui::Frame;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use ratatui::crossterm::{cursor, execute};
use ratatui::layout::Rect;
use rustix::process::{Signal, kill_current_process_group};

/// What a terminal that does not know its size is taken to be, as on a serial line.
const USUAL: Rect = Rect::new(0, 0, 80, 24);

pub struct Screen {
    /// Its own `drop` prints if the terminal has gone, and printing then panics.
    terminal: ManuallyDrop<ratatui::Terminal<CrosstermBackend<Stdout>>>,
    /// `None` if the next frame must start from a blank screen.
    size: Option<Rect>,
}

impl Screen {
    pub fn take() -> io::Result<Self> {
        let options = ratatui::TerminalOptions { viewport: ratatui::Viewport::Fixed(USUAL) };
        let terminal = ratatui::Terminal::with_options(CrosstermBackend::new(io::stdout()), options)?;
        let screen = Self { terminal: ManuallyDrop::new(terminal), size: None };
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            leave();
            report(panic);
        }));
        enter().map(|()| screen)
    }

    /// Sends nothing unless there is news, or the size has changed.
    pub fn draw(&mut self, has_news: bool, draw: impl FnOnce(&mut Frame)) -> io::Result<()> {
        let size = rustix::termios::tcgetwinsize(io::stdout())?;
        let size = Some(Rect::new(0, 0, size.ws_col, size.ws_row)).filter(|size| !size.is_empty()).unwrap_or(USUAL);
        if self.size.replace(size) != Some(size) {
            self.terminal.resize(size)?;
            execute!(io::stdout(), Clear(ClearType::All))?;
        } else if !has_news {
            return Ok(());
        }
        self.terminal.draw(draw).map(drop)
    }

    pub fn forget_what_shows(&mut self) {
        self.size = None;
    }

    /// Does what Ctrl-Z does in other programs, and returns when the shell lets this one go on.
    pub fn suspend(&mut self) -> io::Result<()> {
        leave();
        kill_current_process_group(Signal::TSTP)?;
        self.forget_what_shows();
        enter()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        leave();
    }
}

fn enter() -> io::Result<()> {
    terminal::enable_raw_mode()?;
    execute!(io::stdout(), EnterAlternateScreen)
}

/// Does nothing a second time. If the terminal has gone, there is nothing to put in order.
fn leave() {
    if terminal::is_raw_mode_enabled().unwrap_or(true) {
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
        let _ = terminal::disable_raw_mode();
    }
}
