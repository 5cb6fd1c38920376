//! One content on its way: which of its pieces its part file has. A piece counts only once this process has hashed it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, OnceLock};

use super::recipe::Recipe;
use crate::archive::Blob;
use crate::content::{Digest, Piece, digest_file};
use crate::parallel::lock;
use crate::sys::{check_close, drop_cache, start_writeback};
use crate::tree::create::{write_around_holes, write_zeros};
use crate::volume::catalog::Stored;
use crate::volume::fill::Parts;
use crate::volume::{Store, Volume};

#[derive(Clone, Copy, PartialEq)]
enum Presence {
    /// An earlier process may have written it.
    Unknown,
    Absent,
    Present,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Growing,
    /// It is whole and verified, and has all that a store file has.
    Sealed,
    Stored,
}

struct State {
    recipe: Arc<Recipe>,
    pieces: Vec<Presence>,
    present: usize,
    stage: Stage,
    /// The part is kept open for readers only, as a fill may have very many unfinished at once.
    open: Option<Arc<File>>,
}

impl State {
    fn new(recipe: Arc<Recipe>) -> Self {
        let pieces = recipe.data.pieces().map(|_| Presence::Unknown).collect();
        Self { recipe, pieces, present: 0, stage: Stage::Growing, open: None }
    }

    fn set(&mut self, at: usize, presence: Presence) {
        if self.pieces[at] != Presence::Present {
            self.pieces[at] = presence;
            self.present += usize::from(presence == Presence::Present);
        }
    }
}

pub struct Arrival {
    pub stored: Stored,
    volume: Arc<Volume>,
    parts: Arc<Parts>,
    state: Mutex<State>,
    /// This is held while the part is sealed, which takes too long to hold the state for.
    sealing: Mutex<()>,
    store_file: OnceLock<File>,
    /// Each reader holds a clone of this.
    pub readers: Arc<()>,
}

impl Arrival {
    pub fn new(volume: Arc<Volume>, parts: Arc<Parts>, recipe: Recipe) -> Self {
        let stored = Stored { digest: recipe.data.digest, size: recipe.data.size };
        let state = Mutex::new(State::new(Arc::new(recipe)));
        Self {
            stored,
            volume,
            parts,
            state,
            sealing: Mutex::default(),
            store_file: OnceLock::new(),
            readers: Arc::default(),
        }
    }

    pub fn recipe(&self) -> Arc<Recipe> {
        lock(&self.state).recipe.clone()
    }

    /// Goes on by another archive's recipe. What the part has is hashed again by that.
    pub fn follow(&self, recipe: Recipe) {
        let mut state = lock(&self.state);
        if state.stage == Stage::Growing && *state.recipe != recipe {
            *state = State::new(Arc::new(recipe));
        }
    }

    /// Returns the store file, once the content is known to be there.
    pub fn store_file(&self) -> Option<&File> {
        if self.store_file.get().is_none() && self.is_stored() {
            let file = self.volume.store.open(self.stored.digest, self.stored.size).ok()?;
            self.store_file.get_or_init(|| file);
        }
        self.store_file.get()
    }

    /// Returns whether an open file awaits it. That file may have no name left, and so no backpointer.
    pub fn is_being_read(&self) -> bool {
        Arc::strong_count(&self.readers) > 1 && !self.look_in_store() && !self.volume.store.has(self.stored.digest.id)
    }

    pub fn is_stored(&self) -> bool {
        lock(&self.state).stage == Stage::Stored
    }

    /// Finds out whether another command has put the content in the store.
    pub fn look_in_store(&self) -> bool {
        if !self.is_stored() && self.volume.store.open(self.stored.digest, self.stored.size).is_ok() {
            let mut state = lock(&self.state);
            state.stage = Stage::Stored;
            state.open = None;
            // The end of the fill removes it otherwise.
            let _ = self.parts.remove(self.stored.digest.id);
        }
        self.is_stored()
    }

    /// Returns whether a piece is known to be there, without looking at the disk.
    pub fn has(&self, piece: Piece) -> bool {
        let state = lock(&self.state);
        state.stage != Stage::Growing
            || state.recipe.position(piece).is_some_and(|at| state.pieces[at] == Presence::Present)
    }

    /// Returns the first piece in a range that is not known to be there.
    pub fn first_lacking(&self, range: Range<u64>) -> Option<Piece> {
        lacking(&lock(&self.state), range)
    }

    pub fn is_whole(&self) -> bool {
        let state = lock(&self.state);
        state.stage != Stage::Growing || state.present == state.pieces.len()
    }

    /// As [`has`](Self::has), but also looks for what an earlier process has written.
    pub fn finds(&self, piece: Piece) -> io::Result<bool> {
        let mut state = lock(&self.state);
        let Some(at) = state.recipe.position(piece).filter(|_| state.stage == Stage::Growing) else {
            return Ok(state.stage != Stage::Growing);
        };
        if state.pieces[at] == Presence::Unknown {
            match self.open_part(&mut state)? {
                None => state.pieces.fill(Presence::Absent),
                Some(part) if self.is_in(&part, piece) => state.set(at, Presence::Present),
                Some(_) => state.set(at, Presence::Absent),
            }
        }
        Ok(state.pieces[at] == Presence::Present)
    }

    fn is_in(&self, part: &File, piece: Piece) -> bool {
        let data = rustix::fs::seek(part, rustix::fs::SeekFrom::Data(piece.offset));
        let is_unwritten = data.map_or_else(|error| error == rustix::io::Errno::NXIO, |data| data >= piece.range().end);
        let mut bytes = vec![0; if is_unwritten { 0 } else { piece.length as usize }];
        !is_unwritten && part.read_exact_at(&mut bytes, piece.offset).is_ok() && self.is_right(piece, Blob::of(&bytes))
    }

    fn is_right(&self, piece: Piece, Blob { bytes, digest }: Blob) -> bool {
        let is_all = u64::from(piece.length) == self.stored.size;
        let is_named = |digest: Digest| if is_all { digest == self.stored.digest } else { digest.id == piece.id };
        bytes.len() == piece.length as usize && digest.is_some_and(is_named)
    }

    /// Writes a piece. Returns false if the blob is not that piece.
    pub fn put(&self, piece: Piece, blob: Blob) -> io::Result<bool> {
        if !self.is_right(piece, blob) {
            return Ok(false);
        }
        let mut state = lock(&self.state);
        let is_lacking = |&at: &usize| state.stage == Stage::Growing && state.pieces[at] != Presence::Present;
        if let Some(at) = state.recipe.position(piece).filter(is_lacking) {
            if !state.recipe.has_zeros_in_holes(piece, blob.bytes) {
                return Ok(false);
            }
            let part = self.open_or_create_part(&mut state)?;
            write_around_holes(&part, piece.offset, blob.bytes, state.recipe.data.holes())?;
            check_close(&part)?;
            if state.recipe.data.is_chunked() {
                start_writeback(&part);
            }
            state.set(at, Presence::Present);
        }
        Ok(true)
    }

    /// A part that is gone has taken its pieces with it.
    fn open_part(&self, state: &mut State) -> io::Result<Option<Arc<File>>> {
        let part = match &state.open {
            Some(open) => Some(open.clone()),
            None => self.parts.open(self.stored.digest.id)?.map(Arc::new),
        };
        if part.is_none() && (state.present > 0 || state.stage == Stage::Sealed) {
            *state = State::new(state.recipe.clone());
        }
        Ok(part)
    }

    fn open_or_create_part(&self, state: &mut State) -> io::Result<Arc<File>> {
        let part = match self.open_part(state)? {
            Some(part) => part,
            None => Arc::new(self.parts.create(self.stored.digest.id)?),
        };
        if state.present == 0 {
            part.set_len(self.stored.size)?;
        }
        Ok(part)
    }

    /// Returns a file that has the content's bytes in this range, unless a piece of that is lacking.
    pub fn file_with(&self, range: Range<u64>) -> io::Result<Option<Arc<File>>> {
        let mut state = lock(&self.state);
        if state.open.is_none() {
            state.open = Some(match state.stage {
                Stage::Stored => Arc::new(self.volume.store.open(self.stored.digest, self.stored.size)?),
                _ => self.open_or_create_part(&mut state)?,
            });
        }
        Ok(state.open.clone().filter(|_| lacking(&state, range).is_none()))
    }

    /// Gives a whole part what a store file has. Returns false if its bytes together are not the content; it then
    /// starts again from nothing.
    pub fn seal(&self, buffer: &mut Vec<u8>) -> io::Result<bool> {
        let _alone = lock(&self.sealing);
        let mut state = lock(&self.state);
        if state.stage != Stage::Growing {
            return Ok(true);
        }
        let part = self.open_or_create_part(&mut state)?;
        if state.present < state.pieces.len() {
            return Err(io::Error::other("its part file was changed"));
        }
        let recipe = state.recipe.clone();
        drop(state);
        let data = &recipe.data;
        if data.is_chunked() && digest_file(&part, data.size, buffer)? != data.digest {
            return self.start_again().map(|()| false);
        }
        write_zeros(&part, data, &Vec::from_iter(data.pieces().map(|piece| piece.range())))?;
        Store::sign(&part, data.digest)?;
        check_close(&part)?;
        let mut state = lock(&self.state);
        if state.stage == Stage::Growing {
            state.stage = Stage::Sealed;
        }
        Ok(true)
    }

    /// Fails unless the disk gives back a sealed and synced part.
    pub fn read_back(&self, buffer: &mut Vec<u8>) -> io::Result<()> {
        let Some(part) = self.parts.open(self.stored.digest.id)? else { return Ok(()) };
        drop_cache(&part, 0, 0);
        if digest_file(&part, self.stored.size, buffer).is_ok_and(|digest| digest == self.stored.digest) {
            return Ok(());
        }
        self.start_again().and(Err(crate::tree::create::not_kept()))
    }

    fn start_again(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.stage != Stage::Stored {
            *state = State::new(state.recipe.clone());
        }
        self.parts.remove(self.stored.digest.id)
    }

    /// Makes a sealed and synced part the store file.
    pub fn publish(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.stage == Stage::Sealed {
            let published = self.parts.publish(&self.volume.private, &self.volume.store, self.stored.digest.id);
            match &published {
                Ok(()) => state.stage = Stage::Stored,
                Err(_) => drop(self.open_part(&mut state)),
            }
            published?;
        }
        Ok(())
    }
}

fn lacking(state: &State, range: Range<u64>) -> Option<Piece> {
    let is_lacking =
        |&piece: &Piece| state.recipe.position(piece).is_none_or(|at| state.pieces[at] != Presence::Present);
    if state.stage == Stage::Growing { state.recipe.pieces_in(range).find(is_lacking) } else { None }
}
